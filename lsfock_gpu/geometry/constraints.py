"""Constraints and scans: their text, and whether any geometry can meet them."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyscf.data import nist

from lsfock_gpu.errors import InputError
from lsfock_gpu.molecule.text import as_real, quoted
from lsfock_gpu.options import nearest
from lsfock_gpu.spelling import option

_ATOMS = {"distance": 2, "angle": 3, "dihedral": 4}
_RANGES = {"distance": (0.3, 100.0), "angle": (5.0, 175.0), "dihedral": (-720.0, 720.0)}
_UNITS = dict.fromkeys(_ATOMS, re.compile(r"\s*(°|º|deg(rees?)?)$", re.I))
_UNITS["distance"] = re.compile(r"\s*(Å|Å|a|ang(stroe?m)?s?)$", re.I)
_MOST_POINTS = 1000
MET = 1e-3  # bohr or radians


class Coordinate(NamedTuple):
    """Values are in ångström or degrees, and positions in bohr."""

    kind: str
    atoms: tuple[int, ...]  # counted from 0

    def __str__(self) -> str:
        return " ".join([self.kind, *(str(n + 1) for n in self.atoms)])

    @property
    def unit(self) -> str:
        return "Å" if self.kind == "distance" else "°"

    @property
    def scale(self) -> float:
        """From its unit to bohr or radians."""
        return 1 / nist.BOHR if self.kind == "distance" else np.pi / 180

    def primitive(self, numbers: Sequence[int] | None = None) -> Any:
        """geomeTRIC's, for atoms with these other numbers."""
        from geometric import internal

        return getattr(internal, self.kind.capitalize())(*(numbers or self.atoms))

    def value(self, positions: np.ndarray) -> float:
        return float(self.primitive().value(positions.ravel())) / self.scale

    def miss(self, positions: np.ndarray, target: float) -> float:
        """In bohr or radians."""
        off = self.value(positions) - target
        return ((off + 180) % 360 - 180 if self.kind == "dihedral" else off) * self.scale

    def slope(self, positions: np.ndarray) -> np.ndarray:
        return self.primitive().derivative(positions.ravel()).reshape(-1, 3)


class Scan(NamedTuple):
    coordinate: Coordinate
    values: list[float]


class Constraints(NamedTuple):
    frozen: frozenset[int] = frozenset()
    held: tuple[tuple[Coordinate, float], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.frozen or self.held)

    def unmet(self, positions: np.ndarray) -> list[str]:
        return [f"{x} = {value:g}" for x, value in self.held if abs(x.miss(positions, value)) > MET]

    def normals(self, positions: np.ndarray) -> np.ndarray:
        """[constraint, (atom, axis)]: the directions that are forbidden."""
        frozen = np.eye(positions.size)[[3 * n + x for n in sorted(self.frozen) for x in range(3)]]
        return np.vstack([frozen, *(x.slope(positions).ravel() for x, _ in self.held)])


def _refusal(name: str, text: str, cause: str) -> InputError:
    return InputError(f"{option(name)} {quoted(text)} {cause}" + "." * (cause[-1] != "?"))


def _atom(word: str, labels: list[str], name: str, text: str) -> int:
    if not re.fullmatch(r"\d{1,7}", word, re.A) or not 1 <= int(word) <= len(labels):
        raise _refusal(name, text, f"names atom {quoted(word)}. Count from 1 to {len(labels)}")
    return int(word) - 1


def _coordinate(text: str, labels: list[str], name: str) -> tuple[Coordinate, str | None]:
    """Also what follows an equals sign."""
    left, equals, right = text.partition("=")
    kind, *words = left.lower().replace(",", " ").split() or [""]
    if kind not in _ATOMS:
        kinds = [*_ATOMS, "atoms"][: 3 + (name == "constrain")]
        raise _refusal(
            name,
            text,
            f"must begin with one of {', '.join(kinds)}" + f".{nearest(kind, kinds)}".rstrip("."),
        )
    atoms = tuple(_atom(word, labels, name, text) for word in words)
    if len(set(atoms)) != _ATOMS[kind] or len(atoms) != _ATOMS[kind]:
        raise _refusal(name, text, f"needs {_ATOMS[kind]} different atoms")
    if any(labels[n].startswith("ghost-") for n in atoms):
        raise _refusal(name, text, "names a ghost, which stays where it is. Name real atoms")
    return Coordinate(kind, atoms), right if equals else None


def _value(word: str, kind: str, name: str, text: str) -> float:
    (low, high), value = _RANGES[kind], as_real(_UNITS[kind].sub("", word.strip()))
    if value is None or not low <= value <= high:
        unit = "ångström" if kind == "distance" else "degrees"
        raise _refusal(name, text, f"needs a value from {low:g} to {high:g} {unit}")
    return value


def _check_defined(coordinate: Coordinate, positions: np.ndarray, name: str, text: str) -> None:
    for first in range(2 * (coordinate.kind == "dihedral")):
        angle = Coordinate("angle", coordinate.atoms[first : first + 3])
        if not _RANGES["angle"][0] <= angle.value(positions) <= _RANGES["angle"][1]:
            raise _refusal(name, text, f"has no meaning, as the {angle} is straight. Name others")


def parse_scan(text: str, labels: list[str], positions: np.ndarray) -> Scan:
    coordinate, rest = _coordinate(text, labels, "scan")
    words = (rest or "").split(":")
    if len(words) != 3 or not re.fullmatch(r"\d{1,18}", words[2].strip(), re.A):
        raise _refusal(
            "scan", text, "must end in the first value, the last and the points: = 0:180:7"
        )
    if not 2 <= int(words[2]) <= _MOST_POINTS:
        raise _refusal("scan", text, f"needs from 2 to {_MOST_POINTS} points")
    _check_defined(coordinate, positions, "scan", text)
    first, last = (_value(word, coordinate.kind, "scan", text) for word in words[:2])
    return Scan(coordinate, np.linspace(first, last, int(words[2])).round(10).tolist())


def _frozen(text: str, labels: list[str]) -> set[int]:
    atoms: set[int] = set()
    for word in re.sub(r"\s*-\s*", "-", text).replace(",", " ").split()[1:] or [""]:
        ends = [_atom(x, labels, "constrain", text) for x in word.split("-", 1)]
        atoms |= set(range(min(ends), max(ends) + 1))
    return atoms


def parse_constraints(
    texts: Sequence[str], labels: list[str], positions: np.ndarray
) -> Constraints:
    frozen, held = set(), []
    for text in texts:
        if text.lower().split()[:1] in (["atoms"], ["atom"]):
            frozen |= _frozen(text, labels)
            continue
        coordinate, rest = _coordinate(text, labels, "constrain")
        _check_defined(coordinate, positions, "constrain", text)
        word = f"{coordinate.value(positions):.12f}" if rest is None else rest
        held.append((coordinate, _value(word, coordinate.kind, "constrain", text)))
    real = {n for n in frozen if not labels[n].startswith("ghost-")}
    return Constraints(frozenset(real), tuple(held))


def independent(constraints: Constraints, positions: np.ndarray) -> Constraints:
    """Without those that follow from the others. Refuses those that contradict each other."""
    from scipy.optimize import least_squares

    if not constraints.held:
        return constraints
    free = sorted({n for x, _ in constraints.held for n in x.atoms} - constraints.frozen)
    moved, random = positions.copy(), np.random.default_rng(0)

    def misses(coordinates: np.ndarray) -> list[float]:
        moved[free] = coordinates.reshape(-1, 3)
        return [x.miss(moved, value) for x, value in constraints.held]

    for shake in (0.01, 0.3, 1.0, 1.0) if free else ():
        start = positions[free].ravel() + shake * random.normal(size=3 * len(free))
        misses(least_squares(misses, start, max_nfev=200).x)
        if not constraints.unmet(moved):
            break
    if unmet := constraints.unmet(moved):
        frozen = " with the frozen atoms" * bool(constraints.frozen)
        raise InputError(
            f"no geometry can meet {' and '.join(unmet)}{frozen}: the constraints contradict each "
            "other. Leave one out, or change its value."
        )
    kept = constraints._replace(held=())
    for item in constraints.held:
        normals = (more := kept._replace(held=(*kept.held, item))).normals(moved)
        kept = more if np.linalg.matrix_rank(normals, 1e-6) == len(normals) else kept
    return kept
