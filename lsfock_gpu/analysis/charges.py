"""Atomic charges and spins of each kind, from a molecule and its density."""

from functools import cached_property

import numpy as np
from pyscf import gto
from scipy.spatial.distance import cdist

from lsfock_gpu.analysis import populations
from lsfock_gpu.analysis.potential_fit import PotentialFit, fitting_points, resp_charges
from lsfock_gpu.coulomb.points import PointField
from lsfock_gpu.errors import InputError
from lsfock_gpu.molecule.text import quoted
from lsfock_gpu.options import nearest
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.spelling import option

KINDS = "mulliken", "lowdin", "hirshfeld", "cm5", "mk", "resp"
_OTHER_NAMES = {"löwdin": "lowdin", "loewdin": "lowdin", "merz-kollman": "mk"}
_CUTOFF = 1e-8


def charge_kinds(text: str) -> list[str]:
    words = [_OTHER_NAMES.get(word, word) for word in (x.strip().lower() for x in text.split(","))]
    for word in (word for word in words if word not in KINDS):
        raise InputError(
            f"{option('charges')} has no kind {quoted(word)}.{nearest(word, KINDS)} "
            f"Use {', '.join(KINDS)}."
        )
    return list(dict.fromkeys(words))


def nuclear_potential(mol: gto.Mole, points: np.ndarray) -> np.ndarray:
    """Of nuclei less their core potentials' electrons. It is capped on a nucleus."""
    found = np.zeros(len(points))
    for charge, position in zip(mol.atom_charges(), mol.atom_coords(), strict=True):
        found += charge / cdist([position], points)[0].clip(1e-2)
    return found


class Charges:
    """A ghost has electrons of its own by Mulliken and Löwdin, and none by the others."""

    def __init__(self, mol: gto.Mole, dms: np.ndarray, pool: ThreadPool) -> None:
        self._mol, self._dms, self._pool = mol, dms, pool
        self._real = np.flatnonzero(mol.atom_charges())
        self._numbers = np.array([gto.charge(mol.atom_pure_symbol(n)) for n in self._real])

    @cached_property
    def _hirshfeld(self) -> np.ndarray:
        return populations.hirshfeld(self._mol, self._dms, self._pool)

    @cached_property
    def _fit(self) -> PotentialFit:
        mol, positions = self._mol, self._mol.atom_coords()[self._real]
        points = fitting_points(self._numbers, positions)
        electrons = PointField(mol, _CUTOFF, self._pool).on_grid(self._dms.sum(0), points)
        return PotentialFit(
            positions, points, nuclear_potential(mol, points) - electrons, mol.charge
        )

    def _electrons(self, kind: str) -> np.ndarray:
        if kind == "hirshfeld":
            return self._hirshfeld
        return {"mulliken": populations.mulliken, "lowdin": populations.lowdin}[kind](
            self._mol, self._dms
        )

    def of_kind(self, kind: str) -> np.ndarray:
        mol, found = self._mol, np.zeros(self._mol.natm)
        if kind == "cm5":
            from pyscf.scf.hirshfeld import cm5_charges

            return cm5_charges(mol, hirshfeld=self.of_kind("hirshfeld"), verbose=0)
        if kind == "mk":
            found[self._real] = self._fit.charges(np.arange(len(self._real)))
        elif kind == "resp":
            found[self._real] = resp_charges(
                self._fit, self._numbers, mol.atom_coords()[self._real]
            )
        else:
            found = mol.atom_charges() - self._electrons(kind).sum(1)
        return found

    def spins(self, kind: str) -> np.ndarray | None:
        """Alpha less beta electrons. None for the kinds that have only charges."""
        return self._electrons(kind) @ (1, -1) if kind in KINDS[:3] else None
