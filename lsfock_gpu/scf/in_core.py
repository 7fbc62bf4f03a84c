"""PySCF's `_eri`: made only for whoever reads it, and never a model in disguise."""

import sys
import zlib
from typing import Any

import numpy as np
from pyscf.scf import hf

from lsfock_gpu.errors import InputError
from lsfock_gpu.fock.stored import StoredIntegrals
from lsfock_gpu.options import Options
from lsfock_gpu.runtime.ranks import Ranks
from lsfock_gpu.runtime.reporting import Reporter

# These only ask which way J and K will be built.
_SCF_MODULES = "pyscf.scf.", "pyscf.dft.", "pyscf.soscf.", "lsfock_gpu."
_THRESHOLD = 1e-12


def _digest(eri: Any) -> tuple:
    return np.shape(eri), zlib.crc32(np.ascontiguousarray(eri).data)


def _are_exact(mol: Any, eri: Any) -> bool:
    """A change in any element shows in J or K of a density with no small element."""
    size, random = mol.nao_nr(), np.random.default_rng(0)
    pairs = size * (size + 1) // 2
    if np.iscomplexobj(eri) or np.size(eri) not in (size**4, pairs**2, pairs * (pairs + 1) // 2):
        return False
    dm = random.uniform(0.5, 1, (size, size)) * random.choice([-1, 1], (size, size))
    options = Options(_THRESHOLD, 0.0, cache=0, disk=0, device="cpu")
    exact = StoredIntegrals(mol, options, Ranks(), Reporter(), rounded=False).jk(dm, 0, True, True)
    return bool(np.abs(np.array(exact) - hf.dot_eri_dm(eri, dm, 0)).max() < 1e-8)


class InCoreIntegrals:
    """Part of the mixin. Where plain PySCF would hold the integrals by now, a reader gets them."""

    mol: Any
    _lsfock_eri_due = False  # plain PySCF would have made them
    _lsfock_eri_digest: tuple | None = None  # of an array known to be exact

    @property
    def _eri(self: Any) -> Any:
        # A frame that named itself would keep its callers' matrices until the collector runs.
        reader = sys._getframe(1).f_globals.get("__name__", "")
        if not reader.startswith(_SCF_MODULES):
            self.lsfock_follow_molecule()
            self._make_due_integrals()
        return vars(self).get("_eri")

    @_eri.setter
    def _eri(self, value: Any) -> None:
        self.__dict__.update(_eri=value, _lsfock_eri_due=False)

    def _make_due_integrals(self: Any) -> None:
        due = self._lsfock_eri_due or getattr(vars(self).get("_scf"), "_lsfock_eri_due", False)
        if (
            due
            and vars(self).get("_eri") is None
            and (self.mol.incore_anyway or self._is_mem_enough())
        ):
            eri = self.mol.intor("int2e", aosym="s8")
            vars(self).update(_eri=eri, _lsfock_eri_digest=_digest(eri))

    def _refuse_custom_integrals(self) -> None:
        eri = vars(self).get("_eri")
        if eri is not None and (digest := _digest(eri)) != self._lsfock_eri_digest:
            if not _are_exact(self.mol, eri):
                raise InputError("apply() cannot use custom integrals in mf._eri. Set it to None.")
            self._lsfock_eri_digest = digest
