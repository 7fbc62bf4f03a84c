"""Built-in systems of any size, with idealised geometries."""

import re
from collections.abc import Iterator

import numpy as np

from lsfock_gpu.errors import InputError
from lsfock_gpu.molecule.geometry import Atom, Geometry, check_count, placed

NAMES = "ala:N, ala-strand:N, li-chain:N, li-sheet:NxM, water:N"
PATTERN = re.compile(r"(ala|ala-strand|li-chain|li-sheet|water):(.*)", re.I | re.S)

_LITHIUM = 3.04  # Å between neighbours in the metal
_HELIX, _STRAND = (-57.0, -47.0), (-139.0, 135.0)  # phi and psi

Atoms = Iterator[tuple[str, np.ndarray]]


def _methyl(carbon: np.ndarray, bonded: np.ndarray, beyond: np.ndarray) -> Atoms:
    yield "C", carbon
    for torsion in (60, 180, 300):
        yield "H", placed((carbon, bonded, beyond), 1.09, 109.5, torsion)


def _peptide(residues: int, phi: float, psi: float) -> Atoms:
    """Ace-(L-Ala)n-NMe, one planar amide group after another."""
    before, alpha, carbonyl = np.array([[-0.5, 1.4, 0], [0, 0, 0], [1.52, 0, 0]])
    for residue in range(residues + 1):
        nitrogen = placed((carbonyl, alpha, before), 1.335, 116.2, psi)
        following = placed((nitrogen, carbonyl, alpha), 1.458, 121.7, 180)
        if residue == 0:
            yield from _methyl(alpha, carbonyl, nitrogen)
        yield "C", carbonyl
        yield "O", placed((carbonyl, alpha, before), 1.229, 120.8, psi + 180)
        yield "N", nitrogen
        yield "H", placed((nitrogen, carbonyl, alpha), 1.01, 119.5, 0)
        anchors = following, nitrogen, carbonyl
        if residue == residues:
            yield from _methyl(*anchors)
            return
        yield "C", following
        yield "H", placed(anchors, 1.09, 108.5, phi + 118)
        yield from _methyl(placed(anchors, 1.53, 110.4, phi - 122), following, nitrogen)
        before, alpha, carbonyl = nitrogen, following, placed(anchors, 1.525, 111.2, phi)


def _water(molecules: int) -> Atoms:
    """The molecules nearest one point of cubic ice with ordered protons."""
    bonds = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    reach = int(molecules ** (1 / 3)) + 2
    cells = np.indices((2 * reach,) * 3).reshape(3, -1).T - reach
    cells = 2 * cells[cells.sum(1) % 2 == 0]
    points = np.vstack([cells, cells + 1])
    distance = ((100 * points - [37, 23, 11]) ** 2).sum(1)
    for n in np.argsort(distance, kind="stable")[:molecules]:
        oxygen = points[n] * 2.76 / np.sqrt(3)
        first, second = bonds[:2] if n < len(cells) else -bonds[2:]
        middle, across = (first + second) / 2, (first - second) / np.sqrt(8)
        yield "O", oxygen
        for side in (1, -1):
            yield "H", oxygen + 0.5859 * middle + side * 0.757 * across


def builtin(name: str) -> Geometry:
    kind, _, size = name.lower().partition(":")
    form = r"([1-9]\d{0,11})x([1-9]\d{0,11})" if kind == "li-sheet" else r"([1-9]\d{0,11})()"
    if not (match := re.fullmatch(form, size, re.A)):
        raise InputError(f"{name!r} needs a size of 1 or more. The built-in systems are {NAMES}.")
    n, m = int(match[1]), int(match[2] or 1)
    check_count({"ala": 10 * n + 12, "wat": 3 * n}.get(kind[:3], n * m), name)
    if kind == "water":
        atoms = _water(n)
    elif kind.startswith("ala"):
        atoms = _peptide(n, *(_HELIX if kind == "ala" else _STRAND))
    else:
        atoms = (("Li", _LITHIUM * np.array([0, y, z])) for y in range(m) for z in range(n))
    # Rounded, so that every machine makes the same molecule and can share its store.
    return Geometry([Atom(element, False, tuple(point.round(6)), name) for element, point in atoms])
