"""What distances tell of a structure: its elements, missing hydrogens, and charged groups."""

from collections import Counter

import numpy as np
from pyscf.data import elements, nist, radii
from scipy.spatial import cKDTree

from lsfock_gpu.molecule.geometry import Atom, as_element

_SINGLE = {"H": 0.32, "C": 0.77, "N": 0.70, "O": 0.66, "P": 1.10, "S": 1.04}  # Å
_NON_METALS = {*_SINGLE, "B", "F", "Si", "Cl", "Se", "Br", "I"}
_IONS = {"Li": 1, "Na": 1, "K": 1, "Mg": 2, "Ca": 2, "Zn": 2, "F": -1, "Cl": -1, "Br": -1, "I": -1}
_BOND, _METAL_BOND = 1.25, 2.7  # times the sum of the radii; Å
_ORDER_STEP = 0.31  # Å shorter for each factor e in the bond order, after Pauling


def radius(element: str) -> float:
    number = min(elements.charge(element), len(radii.COVALENT) - 1)
    return _SINGLE.get(element) or float(radii.COVALENT[number] * nist.BOHR)


def elements_from_names(names: list[str], points: np.ndarray) -> list[tuple[str | None, bool]]:
    """For names such as CA or CL1: the element, and whether the bond lengths leave no doubt.

    A name of one letter is certain. Where both readings fit, the one-letter element is returned.
    """
    options = [
        [
            found[0]
            for size in sorted({1, len(name[:2])})
            if name[:size].isalpha() and (found := as_element(name[:size]))
        ]
        for name in names
    ]
    tree, decided = cKDTree(np.nan_to_num(points)), []
    for n, own in enumerate(options):
        if len(own) < 2:
            decided.append((own[0] if own else None, bool(own)))
            continue
        distances, near = (np.atleast_1d(x) for x in tree.query(tree.data[n], min(5, len(names))))
        others = [
            (d, radius(options[k][0]))
            for d, k in zip(distances, near, strict=True)
            if k != n and options[k]
        ]
        light, heavy = (min((d / (r + radius(x)) for d, r in others), default=9) for x in own)
        fits = [
            x for x, possible in zip(own, (light < 1.12, heavy > 0.84), strict=True) if possible
        ]
        decided.append((fits[0] if fits else own[0], len(fits) == 1 and heavy < 1.5))
    return decided


class Bonds:
    """Between non-metals. Atoms next to a metal are marked instead."""

    def __init__(self, atoms: list[Atom]) -> None:
        self.elements = [atom.element for atom in atoms]
        self._points = np.nan_to_num(
            np.array([atom.position for atom in atoms], float).reshape(-1, 3)
        )
        self.neighbours: list[list[int]] = [[] for _ in atoms]
        self._orders, self._on_metal = np.zeros(len(atoms)), np.zeros(len(atoms), bool)
        sizes = {element: radius(element) for element in set(self.elements)}
        distances, near = cKDTree(self._points).query(
            self._points, 9, distance_upper_bound=_METAL_BOND
        )
        for a, own in enumerate(self.elements):
            for distance, b in zip(distances[a].tolist(), near[a].tolist(), strict=True):
                if b in (a, len(atoms)) or own not in _NON_METALS:
                    continue
                single = sizes[own] + sizes[other := self.elements[b]]
                self._on_metal[a] |= other not in _NON_METALS
                if other in _NON_METALS and distance < _BOND * single:
                    self.neighbours[a].append(b)
                    self._orders[a] += (
                        1 if "H" in (own, other) else np.exp((single - distance) / _ORDER_STEP)
                    )

    def lacks_hydrogen(self, atom: int) -> bool:
        count, order, element = len(self.neighbours[atom]), self._orders[atom], self.elements[atom]
        if self._on_metal[atom] and count:
            return False
        if element == "C" and count == 3:  # a pyramid has a fourth corner
            bonds = self._points[self.neighbours[atom]] - self._points[atom]
            volume = abs(np.linalg.det(bonds)) / (np.linalg.norm(bonds, axis=1).prod() or 1)
            return bool(order < 3.4 and volume > 0.55)
        if element == "C":
            return count < 3 and order < (2.4 if count == 1 else 3.45)
        least = {"N": (1, 2.0, 2.25), "O": (1, 1.12)}.get(element, ())
        return count < len(least) and order < least[count]

    def _terminal(self, atom: int, element: str) -> int:
        return sum(
            self.elements[n] == element and len(self.neighbours[n]) == 1
            for n in self.neighbours[atom]
        )

    def group_charge(self, atom: int) -> int | None:
        """The charge of the group around this atom of a protein, or None for an unknown metal."""
        element, around = self.elements[atom], self.neighbours[atom]
        kinds, oxygens = Counter(self.elements[n] for n in around), self._terminal(atom, "O")
        if not around:
            return _IONS.get(element)
        if element == "N":
            return int(len(around) == 4)
        if element == "C" and len(around) == 3:
            nitrogens = [n for n in around if self.elements[n] == "N"]
            if len(nitrogens) > 1 and not kinds["O"] + kinds["S"]:  # arginine, histidine
                return int(all(len(self.neighbours[n]) == 3 for n in nitrogens))
            in_ring = kinds["C"] == 2 and all(
                len(self.neighbours[n]) == 3 for n in around if self.elements[n] == "C"
            )
            return -int(oxygens == 2 or (oxygens == 1 and in_ring))  # carboxylate, tyrosinate
        if element in ("P", "S") and oxygens:
            return -max(oxygens - 1 - (element == "S"), 0)
        if element == "O" and kinds["H"] == len(around):
            return len(around) - 2
        return -int(element == "S" and len(around) == 1)


def missing_hydrogens(places: list[str]) -> list[str]:
    """The warning for atoms at these places, if there are any."""
    return [
        f"hydrogens seem to be missing, at {len(places)} atom{'s' * (len(places) > 1)} ({place}). "
        "None are added: add them, or the energy is of another molecule."
        for place in places[:1]
    ]
