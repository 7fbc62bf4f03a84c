"""A guess at a new geometry, from the densities of the last few."""

from typing import NamedTuple

import numpy as np
from pyscf import gto
from pyscf.scf import hf

from lsfock_gpu.runtime.threads import UNPOOLED
from lsfock_gpu.scf.carrying import Carried
from lsfock_gpu.terms.hamiltonian import Spin

_KEPT = 6  # geometries; older ones lie too far back to say more
_MOST_FUNCTIONS = 2500  # beyond which the densities would take too much memory
_RIDGE = 0.03  # of the new step: a combination of old ones must be worth its noise


class _Solved(NamedTuple):
    positions: np.ndarray
    dms: np.ndarray  # each spin's, in Löwdin's functions, which follow the atoms smoothly


def _root(overlap: np.ndarray, power: float) -> np.ndarray | None:
    values, vectors = np.linalg.eigh(overlap)
    return (
        (vectors * values**power) @ vectors.T
        if values[0] > hf.overlap_zero_eigenvalue_threshold
        else None
    )


class Trail:
    def __init__(self) -> None:
        self._solved: list[_Solved] = []

    def guess(self, carried: Carried, spin: Spin, mol: gto.Mole) -> np.ndarray:
        """At `mol`, with `carried` from the last geometry."""
        solved = mol.set_geom_(carried.positions, unit="bohr", inplace=False)
        old, new = (x.intor_symmetric("int1e_ovlp") for x in (solved, mol))
        if mol.nao > _MOST_FUNCTIONS or (into := _root(old, 0.5)) is None:
            return carried.densities(spin, mol)
        last = _Solved(
            carried.positions.ravel(), into @ carried.orbitals.densities(spin, UNPOOLED) @ into
        )
        earlier, self._solved = self._solved, [*self._solved[1 - _KEPT :], last]
        if (back := _root(new, -0.5)) is None:
            return carried.densities(spin, mol)
        step, dms = mol.atom_coords().ravel() - last.positions, last.dms.copy()
        if earlier and step.any():
            steps = np.array([x.positions - last.positions for x in earlier])
            # A long step back has more of the second order in it.
            penalty = _RIDGE**2 * (step @ step) + 0.1 * (steps**2).sum(1) ** 2 + 1e-14
            weights = np.linalg.solve(steps @ steps.T + np.diag(penalty), steps @ step)
            dms += sum(
                weight * (x.dms - last.dms) for weight, x in zip(weights, earlier, strict=True)
            )
        filled = [back @ np.linalg.eigh(-x)[1][:, :n] for x, n in zip(dms, mol.nelec, strict=False)]
        return np.array([c @ c.T for c in filled]) * (2 / len(filled))
