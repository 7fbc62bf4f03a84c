"""The private names of PySCF that we cannot do without."""

from collections.abc import Iterable
from importlib.util import find_spec
from typing import Any

from lsfock_gpu.errors import LsfockError

MOLECULE_NAMES = "_atm", "_bas", "_env", "_ecp", "_ecpbas", "_pseudo", "_atom", "_basis"
SOLVER_NAMES = "_finalize", "_transfer_attrs_", "_is_mem_enough", "_eigh"
SOLVER_ATTRIBUTES = "_eri", "_keys"
KOHN_SHAM_NAMES = ("_numint",)
NUMINT_NAMES = "_xc_type", "_gen_rho_evaluator"
SECOND_ORDER_NAMES = ("_scf",)
SOLVENT_NAMES = "_B_dot_x", "_intermediates"
MODULE_NAMES = ("_response_functions",)  # in pyscf.scf
OPTIONAL_NAMES = "_adjust_phase_", "_ecp_basis"  # looked for where they are used


def unsupported_pyscf(change: str) -> LsfockError:
    import pyscf

    return LsfockError(
        f"PySCF {pyscf.__version__} does not work with this release: {change}. "
        "Upgrade lsfock-gpu, or run pip install 'pyscf==2.15.*'."
    )


def require_names(owner: object, names: Iterable[str]) -> None:
    for name in names:
        if not hasattr(type(owner), name) and name not in vars(owner):
            raise unsupported_pyscf(f"its {type(owner).__name__} has no {name}")


def require_solver_names(mf: Any) -> None:
    require_names(mf, SOLVER_NAMES + SOLVER_ATTRIBUTES)
    if hasattr(type(mf), "undo_soscf"):
        require_names(mf, SECOND_ORDER_NAMES)
    for name in MODULE_NAMES:
        if find_spec(f"pyscf.scf.{name}") is None:
            raise unsupported_pyscf(f"its package scf has no {name}")


def require_kohn_sham_names(mf: Any) -> None:
    from pyscf.dft import numint

    require_names(mf, KOHN_SHAM_NAMES)
    require_names(numint.NumInt(), NUMINT_NAMES)
