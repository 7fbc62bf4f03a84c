"""`apply(mf)`: a PySCF mean-field object whose J and K come from stored integrals."""

from typing import Any

from pyscf.lib import logger

from lsfock_gpu.adapter.admission import check_solver
from lsfock_gpu.adapter.attachment import Attachment, PyscfLog
from lsfock_gpu.adapter.mixin import StoredSCF, wrap
from lsfock_gpu.fock.registry import StoreRegistry
from lsfock_gpu.fock.store_plan import anchor_setting
from lsfock_gpu.options import ALGORITHMS, Options, check_choice
from lsfock_gpu.runtime.ranks import ranks_of


def attach(mf: Any, registry: StoreRegistry, algorithm: str, refine: bool) -> StoredSCF:
    check_choice("algorithm", algorithm, ALGORITHMS)
    check_solver(mf)
    return wrap(mf, Attachment(registry, algorithm, bool(refine), PyscfLog(logger.new_logger(mf))))


def apply(
    mf: Any,
    *,
    algorithm: str = "difference",
    refine: bool = False,
    anchor: str = "auto",
    comm: Any = None,
    **options: Any,
) -> Any:
    """A copy of `mf` that takes J and K from stored integrals. `undo_lsfock()` gives a plain one.

    The options are those of `FockBuilder`. The integrals are made at the first J or K, and made
    again when the molecule changes. After an SCF, `error_estimate` is set beside `e_tot`. With an
    mpi4py `comm`, every rank makes every call; rank 0 runs the SCF and all get its results.
    """
    anchor = anchor_setting(anchor, algorithm)
    registry = StoreRegistry(Options.parse(**options), ranks_of(comm), anchor=anchor)
    return attach(mf, registry, algorithm, refine)
