"""A guess at a new geometry, from the densities of the last few."""

from typing import Any, NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.scf.guess import carried_density, shaped_for

_KEPT = 6
_MOST_FUNCTIONS = 2500  # beyond which the densities would take too much memory
_RIDGE = 0.03  # of the new step: a combination of old ones must be worth its noise
_LEAST_OVERLAP = 1e-6


class _Solved(NamedTuple):
    positions: np.ndarray
    dms: np.ndarray  # each spin's, in Löwdin's functions, which follow the atoms smoothly


def _root(overlap: np.ndarray, power: float) -> np.ndarray | None:
    values, vectors = np.linalg.eigh(overlap)
    return (vectors * values**power) @ vectors.T if values[0] > _LEAST_OVERLAP else None


class Trail:
    def __init__(self) -> None:
        self._solved: list[_Solved] = []

    def guess(self, mf: Any, mol: gto.Mole) -> np.ndarray:
        """At `mol`, with the solved `mf` as the last geometry."""
        old, new = (x.intor_symmetric("int1e_ovlp") for x in (mf.mol, mol))
        if mol.nao > _MOST_FUNCTIONS or (into := _root(old, 0.5)) is None:
            return carried_density(mf, mol)
        dms = np.reshape(mf.make_rdm1(), (-1, mol.nao, mol.nao))
        last = _Solved(mf.mol.atom_coords().ravel(), into @ dms @ into)
        earlier, self._solved = self._solved, [*self._solved[1 - _KEPT :], last]
        if (back := _root(new, -0.5)) is None:
            return carried_density(mf, mol)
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
        return shaped_for(mf, np.array([c @ c.T for c in filled * (3 - len(filled))]))
