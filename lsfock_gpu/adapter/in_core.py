"""PySCF's `_eri`: made only for whoever reads it, and never a model in disguise."""

import zlib
from typing import TYPE_CHECKING, Any

import numpy as np
from pyscf.scf import hf

from lsfock_gpu.errors import InputError
from lsfock_gpu.fock.from_store import StoredIntegrals
from lsfock_gpu.options import Options
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.team import Team

if TYPE_CHECKING:
    from lsfock_gpu.adapter.mixin import StoredSCF

_THRESHOLD = 1e-12


def _digest(eri: Any) -> tuple:
    return np.shape(eri), zlib.crc32(np.ascontiguousarray(eri).data)


def _are_exact(mol: Any, eri: Any, team: Team) -> bool:
    """A change in any element shows in J or K of a density with no small element."""
    size, random = mol.nao_nr(), np.random.default_rng(0)
    pairs = size * (size + 1) // 2
    if np.iscomplexobj(eri) or np.size(eri) not in (size**4, pairs**2, pairs * (pairs + 1) // 2):
        return False
    dm = random.uniform(0.5, 1, (size, size)) * random.choice([-1, 1], (size, size))
    options = Options(_THRESHOLD, 0.0, cache=0, disk=0, device="cpu", threads=team.threads)
    exact = StoredIntegrals(mol, options, team, Reporter(), rounded=False).jk(dm, 0, True, True)
    return bool(np.abs(np.array(exact) - hf.dot_eri_dm(eri, dm, 0)).max() < 1e-8)


def make_if_due(mf: "StoredSCF") -> None:
    """Where plain PySCF would hold the integrals by now, a reader gets them."""
    due = mf._lsfock_eri_due or getattr(vars(mf).get("_scf"), "_lsfock_eri_due", False)
    if due and vars(mf).get("_eri") is None and (mf.mol.incore_anyway or mf._is_mem_enough()):
        eri = mf.mol.intor("int2e", aosym="s8")
        mf.__dict__.update(_eri=eri, _lsfock_eri_digest=_digest(eri))


def refuse_if_custom(mf: "StoredSCF") -> None:
    eri = vars(mf).get("_eri")
    if eri is not None and (digest := _digest(eri)) != mf._lsfock_eri_digest:
        if not _are_exact(mf.mol, eri, mf.lsfock_team.alone()):
            raise InputError("apply() cannot use custom integrals in mf._eri. Set it to None.")
        mf._lsfock_eri_digest = digest
