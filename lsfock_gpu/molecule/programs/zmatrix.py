"""Rows of atoms as programs' inputs have them: Cartesian or Z-matrix, with variables."""

import re
from collections.abc import Iterable

import numpy as np

from lsfock_gpu.molecule.geometry import Atom, as_element, check_count, element_at, mass_of, placed
from lsfock_gpu.molecule.text import Line, as_real, is_integer, quoted

_DUMMY = re.compile(r"(x|xx|bq|da)\d*", re.I)  # they carry no functions
_LAYERS = "H", "M", "L"
# Gaussian's, Psi4's, and ORCA's or NWChem's.
_MASS = re.compile(
    r"\biso\s*=\s*([\d.]+)|(?<=\w)@([\d.]+)|\s(?:m|mass)[\s=]+(\d[\d.]*)(?!\S)", re.I
)
_OWN_CHARGE = re.compile(
    r"\bznuc\s*=|(?:\s+\S+){3}\s+(?:z|charge)(?:\s+|\s*=\s*)[+-]?[\d.]+\s*$", re.I
)


def words_of(line: Line) -> list[str]:
    text = re.sub(r"\([^()]*=[^()]*\)", "", re.split("[!#]", line.text[:2000])[0])  # (Fragment=1)
    return text.replace(",", " ").replace("=", " ").split()


def _label(word: str) -> str:
    """Without a force field's atom type and charge, as in C-CT-0.1."""
    return word if as_element(word) else re.split(r"-|(?<=\w)@", word)[0]


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / (np.linalg.norm(vector) or 1)


class _ZMatrix:
    def __init__(self, variables: Iterable[Line], in_radians: bool) -> None:
        rows = ((line, words_of(line)) for line in variables)
        self._variables = {
            words[0].lower(): (line, words[1]) for line, words in rows if len(words) > 1
        }
        self._degrees = 180 / np.pi if in_radians else 1.0
        self._points: list[np.ndarray] = []
        self._labels: list[str] = []

    def _is_value(self, word: str) -> bool:
        return as_real(word) is not None or word.lstrip("+-").lower() in self._variables

    def _value(self, line: Line, word: str) -> float:
        if (name := word.lstrip("+-").lower()) in self._variables and as_real(word) is None:
            where, text = self._variables[name]
            return where.real(text, "the value") * (-1 if word.startswith("-") else 1)
        return line.real(word, "the coordinate")

    def _anchor(self, line: Line, word: str) -> np.ndarray:
        if is_integer(word) and 0 < int(word) <= len(self._points):
            return self._points[int(word) - 1]
        if word.lower() in self._labels:
            return self._points[self._labels.index(word.lower())]
        raise line.error(f"{quoted(word)} is not an earlier atom. Correct the Z-matrix.")

    def freezing_code(self, words: list[str]) -> int | None:
        """Gaussian's, before the coordinates: 0 for a free atom, and -1 for a frozen one."""
        has_code = (
            len(words) > 3 and re.fullmatch(r"0|-\d{1,3}", words[0]) and self._is_value(words[3])
        )
        return int(words[0]) if has_code else None

    def add(self, line: Line, label: str, words: list[str]) -> np.ndarray:
        values = len(words) >= 3 and all(map(self._is_value, words[:3]))
        refers = values and (
            words[0].lower() in self._labels or (is_integer(words[0]) and int(words[0]) > 0)
        )
        if (len(words) == 3 and words[2] not in _LAYERS) or (
            values and (not refers or not self._is_value(words[3]))
        ):
            point = np.array([self._value(line, word) for word in words[:3]])
        else:
            point = self._position(line, words)
        self._points.append(point)
        self._labels.append(label.lower())
        return point

    def _position(self, line: Line, words: list[str]) -> np.ndarray:
        needed = 2 * min(len(self._points), 3)
        flag = "".join(words[needed:][:1])
        if len(words) < needed or flag not in (
            "",
            "0",
            *_LAYERS,
            *("1", "-1", "+1") * (needed == 6),
        ):
            raise line.error("expected three coordinates or a Z-matrix row. Correct the line.")
        anchors = [self._anchor(line, word) for word in words[:needed:2]]
        values = [self._value(line, word) for word in words[1:needed:2]]
        if len(anchors) < 2:
            return anchors[0] + [0, 0, values[0]] if anchors else np.zeros(3)
        if len(anchors) == 2:
            aside = np.eye(3)[np.abs(anchors[0] - anchors[1]).argmin()]
            anchors, values = [*anchors, anchors[1] + aside], [*values, 0.0]
        (near, middle, far), length = anchors, values[0]
        angle, last = values[1] * self._degrees, values[2] * self._degrees
        if abs(np.sin(np.radians(angle))) < 1e-5:  # a straight line needs no third atom
            return near + length * np.sign(np.cos(np.radians(angle))) * _unit(middle - near)
        if np.linalg.norm(np.cross(near - middle, middle - far)) < 1e-8:
            raise line.error("its three reference atoms lie on one line. Add a dummy atom X.")
        if flag.lstrip("+-") != "1":
            return placed((near, middle, far), length, angle, last)
        axes = np.array([_unit(middle - near), _unit(far - near)])  # `last` is a second bond angle
        in_plane = np.linalg.solve(axes @ axes.T, np.cos(np.radians([angle, last]))) @ axes
        if (height := 1 - in_plane @ in_plane) < -1e-6:
            raise line.error("no point has these two bond angles. Correct them.")
        return near + length * (
            in_plane + int(flag) * np.sqrt(max(height, 0)) * _unit(np.cross(*axes))
        )


def atoms_of_rows(
    rows: list[Line], variables: Iterable[Line] = (), in_radians: bool = False
) -> list[Atom]:
    matrix, atoms = _ZMatrix(variables, in_radians), list[Atom]()
    for line in rows:
        check_count(len(atoms), line.path)
        label, *rest = words_of(line) or [""]
        if (code := matrix.freezing_code(rest)) is not None and code < -1:
            raise line.error(
                "rigid fragments are not supported. Freeze its atoms with -1, or none."
            )
        point = matrix.add(line, label, rest[code is not None :])
        if _DUMMY.fullmatch(label):
            continue
        if _OWN_CHARGE.search(line.text[:2000]):
            raise line.error(
                "this atom has a nuclear charge of its own, which is not supported. Take that out."
            )
        match = _MASS.search(line.text[:2000])
        mass = next(filter(None, match.groups())) if match else mass_of(_label(label))
        atoms.append(
            Atom(*element_at(line, _label(label)), tuple(point), line.place, mass, code == -1)
        )
    return atoms
