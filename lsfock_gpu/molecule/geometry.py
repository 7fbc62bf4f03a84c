"""Atoms as a file gives them, and the checks that every geometry gets."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pyscf.data import elements, nist, radii
from scipy.spatial import cKDTree

from lsfock_gpu.errors import InputError
from lsfock_gpu.molecule.point_charges import PointCharges
from lsfock_gpu.molecule.text import Line, quoted
from lsfock_gpu.spelling import option

MOST_ATOMS = 100_000
_FARTHEST = 1e7  # Å; beyond it, coordinates lose too many digits
_NEAREST = 0.1  # Å

_SYMBOLS = {symbol.lower(): symbol for symbol in elements.ELEMENTS[1:]} | {"d": "H", "t": "H"}
_GHOST = re.compile(r"(?:ghost[-_:]?|x[-_:]|@)(.+)|gh\((.+)\)|(.+)(?:-bq|:)", re.I)
_LABEL = re.compile(r"([a-z]{1,2})(?:[-_]?\d[\w']*|_\w+|\(\d+\w?\))?", re.I | re.A)
PERIODIC = "the periodic cell is ignored: the atoms are treated as one molecule."


class Atom(NamedTuple):
    element: str
    ghost: bool
    position: tuple[float, ...]
    place: str  # where it came from, for messages
    mass: str = ""  # a mass number, or a mass with its decimal point
    frozen: bool = False


@dataclass
class Geometry:
    atoms: list[Atom]
    in_bohr: bool = False
    charge: int | None = None
    multiplicity: int | None = None
    bare_spin: int | None = None  # "spin=N", which is 2S to some and 2S+1 to others
    charge_note: str = ""  # said unless a charge is given
    doubts: list[str] = field(default_factory=list)  # warned of unless a charge or spin is given
    states_unit: bool = False  # so that no option overrides it
    constraints: list[str] = field(default_factory=list)  # as `parse_constraints` takes them
    unread: dict[str, str] = field(
        default_factory=dict
    )  # what would change a search or frequencies
    point_charges: PointCharges | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def mass_of(label: str) -> str:
    """The mass number in a label such as D, T2 or 13C."""
    if match := re.fullmatch(r"(\d{1,3})[a-z]{1,2}", label, re.I | re.A):
        return match[1]
    match = _LABEL.fullmatch(label)
    return {"d": "2", "t": "3"}.get(match[1].lower(), "") if match else ""


def as_element(label: str) -> tuple[str, bool] | None:
    """The element of a symbol, label or atomic number, and whether it is a ghost."""
    if ghost := _GHOST.fullmatch(label):
        label = next(filter(None, ghost.groups()))
    if label.isascii() and label.isdigit() and len(label) < 4:
        known = 0 < int(label) < len(elements.ELEMENTS)
        return (elements.ELEMENTS[int(label)], bool(ghost)) if known else None
    if isotope := re.fullmatch(r"([1-9]\d{0,2})([A-Z][a-z]?)", label, re.A):
        number = elements.charge(isotope[2]) if isotope[2] in elements.ELEMENTS[1:] else 0
        label = isotope[2] if 0 < number <= int(isotope[1]) <= 3 * number else ""
    match = _LABEL.fullmatch(label)
    symbol = _SYMBOLS.get(match[1].lower()) if match else None
    return (symbol, bool(ghost)) if symbol else None


def element_at(line: Line, label: str) -> tuple[str, bool]:
    found = as_element(label)
    if found is None:
        raise line.error(
            f"{quoted(label)} is not an element. Use a symbol such as C, an atomic number, "
            "or ghost-H for a ghost atom."
        )
    return found


def atom_at(line: Line, label: str, coordinates: list[str]) -> Atom:
    element, ghost = element_at(line, label)
    if len(coordinates) < 3:
        raise line.error("an atom needs three coordinates. Complete the line.")
    position = tuple(line.real(word, "the coordinate") for word in coordinates[:3])
    return Atom(element, ghost, position, line.place, mass_of(label))


def check_count(count: int, place: object) -> None:
    if count > MOST_ATOMS:
        raise InputError(
            f"{place}: more than the limit of {MOST_ATOMS:,} atoms. Use a smaller system."
        )


def placed(
    anchors: tuple[np.ndarray, np.ndarray, np.ndarray], length: float, angle: float, torsion: float
) -> np.ndarray:
    """The point at this distance from the first anchor, angle and torsion (in degrees)."""
    near, middle, far = anchors
    axis = (near - middle) / np.linalg.norm(near - middle)
    normal = np.cross(middle - far, axis)
    normal /= np.linalg.norm(normal)
    angle, torsion = np.radians([angle, torsion])
    across = np.cross(normal, axis) * np.cos(torsion) + normal * np.sin(torsion)
    return near + length * (across * np.sin(angle) - axis * np.cos(angle))


def check(geometry: Geometry, name: str) -> None:
    """Refuse what cannot be a molecule, and warn of what is probably a mistake."""
    atoms = geometry.atoms
    if not atoms:
        raise InputError(f"{name} holds no atoms. Check the file and its format.")
    check_count(len(atoms), name)
    points = np.array([atom.position for atom in atoms]) * (nist.BOHR if geometry.in_bohr else 1)
    for n in np.flatnonzero(~(np.abs(points) < _FARTHEST).all(1)):
        raise InputError(
            f"{atoms[n].place}: a coordinate is not a finite number below {_FARTHEST:g} Å. "
            "Correct it."
        )
    if len(atoms) == 1:
        return
    # A tree is slow on many equal points, so those are found by sorting.
    _, first, group = np.unique(points, axis=0, return_index=True, return_inverse=True)
    partner = first[group.ravel()]
    distance = np.where(partner == np.arange(len(atoms)), np.inf, 0.0)
    if len(first) == len(atoms):
        distance, partner = (x[:, 1] for x in cKDTree(points).query(points, 2))
    if distance[n := distance.argmin()] < _NEAREST:
        raise InputError(
            f"{atoms[n].place}: this atom is on top of another ({distance[n]:.3f} Å from "
            f"{atoms[partner[n]].place}). Remove one, or check the unit."
        )
    numbers = np.array([elements.charge(atom.element) for atom in atoms])
    size = radii.COVALENT[np.minimum(numbers, len(radii.COVALENT) - 1)] * nist.BOHR
    stretch = distance / (size + size[partner])
    noble = np.isin(numbers, (2, 10, 18, 36, 54, 86)).all()
    if np.median(stretch) < 0.65 or (stretch.min() > 1.5 and not noble):
        guess = f"{option('unit', 'angstrom')}" if geometry.in_bohr else f"{option('unit', 'bohr')}"
        fits = geometry.in_bohr == (np.median(stretch) < 1)
        question = "If that is not on purpose, is the unit right?"
        geometry.warnings.append(
            f"the nearest atoms are {np.median(stretch):.2g} times their usual bond length apart. "
            f"{question}{f' Try {guess}.' if fits else ''}"
        )
