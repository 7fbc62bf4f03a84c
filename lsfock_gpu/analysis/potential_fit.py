"""Charges that reproduce the electrostatic potential: Merz and Kollman's, and RESP.

RESP is Bayly, Cieplak, Cornell and Kollman's two stages (J. Phys. Chem. 97, 10269), with the
points and the equal charges that Amber's antechamber asks for. Positions are in bohr.
"""

import numpy as np
from pyscf.data import nist, radii
from scipy.spatial.distance import cdist

# H to Cl, in ångström. Heavier elements have Bondi's.
_RADII = [
    1.2,
    1.2,
    1.37,
    1.45,
    1.45,
    1.5,
    1.5,
    1.4,
    1.35,
    1.3,
    1.57,
    1.36,
    1.24,
    1.17,
    1.8,
    1.75,
    1.7,
]
_LAYERS, _DENSITY = (1.4, 1.6, 1.8, 2.0), 6.0  # radii, and points on a square ångström
_RESTRAINTS, _WIDTH = (0.0005, 0.001), 0.1
_BONDED = 1.25  # covalent radii


def _sphere(count: int) -> np.ndarray:
    """Connolly's rings of latitude, with at most so many points."""
    equator, points = int(np.sqrt(np.pi * count)), []
    for polar in np.linspace(0, np.pi, equator // 2 + 1):
        ring = max(int(equator * np.sin(polar) + 1e-10), 1)
        turns = 2 * np.pi * np.arange(ring) / ring
        sine, height = np.sin(polar), np.full(ring, np.cos(polar))
        points.append(np.column_stack([sine * np.cos(turns), sine * np.sin(turns), height]))
    return np.vstack(points)[:count]


def fitting_points(numbers: np.ndarray, positions: np.ndarray) -> np.ndarray:
    sizes = np.array(
        [_RADII[n - 1] / nist.BOHR if n <= len(_RADII) else radii.VDW[n] for n in numbers]
    )
    found = []
    for scaled in np.outer(_LAYERS, sizes):
        for centre, radius in zip(positions, scaled, strict=True):
            points = centre + radius * _sphere(
                int(_DENSITY * 4 * np.pi * (radius * nist.BOHR) ** 2)
            )
            found.append(points[(cdist(points, positions) > scaled - 1e-9).all(1)])
    return np.vstack(found)


class PotentialFit:
    def __init__(
        self, positions: np.ndarray, points: np.ndarray, potential: np.ndarray, charge: float
    ) -> None:
        inverse = 1 / cdist(positions, points)
        self._normal, self._felt, self._charge = inverse @ inverse.T, inverse @ potential, charge

    def charges(
        self,
        alike: np.ndarray,
        fixed: np.ndarray | None = None,
        restraints: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """Atoms with one number in `alike` get one charge. Those with -1 keep theirs in `fixed`."""
        groups = (alike[:, None] == np.unique(alike[alike >= 0])).astype(float)
        kept = np.where(alike < 0, 0.0 if fixed is None else fixed, 0.0)
        wanted = np.append(groups.T @ (self._felt - self._normal @ kept), self._charge - kept.sum())
        system, charges = np.zeros((len(wanted),) * 2), kept
        system[-1, :-1] = system[:-1, -1] = groups.sum(0)
        for _ in range(1000):
            stiffness = np.diag(restraints / np.hypot(charges, _WIDTH))
            system[:-1, :-1] = groups.T @ (self._normal + stiffness) @ groups
            last, charges = charges, kept + groups @ np.linalg.solve(system, wanted)[:-1]
            if np.abs(charges - last).max() < 1e-8:
                break
        return charges


def _equivalent(numbers: np.ndarray, bonds: np.ndarray) -> np.ndarray:
    """One number for atoms that the bonds alone cannot tell apart."""
    kinds, count = numbers, 0
    while len(set(kinds)) > count:
        count, keys = (
            len(set(kinds)),
            [(own, *sorted(kinds[row])) for own, row in zip(kinds, bonds, strict=True)],
        )
        known = sorted(set(keys))
        kinds = np.array([known.index(key) for key in keys])
    return kinds


def resp_charges(fit: PotentialFit, numbers: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The second stage fits only carbons with two or more hydrogens, which become equal."""
    sizes, own = radii.COVALENT[numbers.clip(max=len(radii.COVALENT) - 1)], np.arange(len(numbers))
    bonds = (cdist(positions, positions) < _BONDED * (sizes[:, None] + sizes)) & (
        own[:, None] != own
    )
    kinds, heavy = _equivalent(numbers, bonds), numbers > 1
    carbons = (numbers == 6) & (bonds[:, ~heavy].sum(1) >= 2)
    later = carbons | (~heavy & bonds[:, carbons].any(1))
    first = fit.charges(np.where(later, len(own) + own, kinds), None, _RESTRAINTS[0] * heavy)
    if not later.any():
        return first
    return fit.charges(np.where(later, kinds, -1), first, _RESTRAINTS[1] * heavy)
