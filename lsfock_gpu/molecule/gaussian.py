"""The geometry, charge and multiplicity of a Gaussian input file, Cartesian or Z-matrix."""

import re
from itertools import groupby

import numpy as np

from lsfock_gpu.molecule.geometry import (
    PERIODIC,
    Atom,
    Geometry,
    as_element,
    check_count,
    element_at,
    placed,
)
from lsfock_gpu.molecule.text import Line, as_real, is_integer, quoted

_BOHR = re.compile(r"\bunits?\s*[=(][\s(]*(?:\w+\s*,\s*)?(?:au|bohrs?)\b", re.I)
_RADIANS = re.compile(r"\bunits?\s*[=(][\s(]*(?:\w+\s*,\s*)?rad", re.I)


def _words(line: Line) -> list[str]:
    text = re.sub(r"\([^()]*=[^()]*\)", "", line.text[:2000].split("!")[0])  # (Fragment=1) and such
    return text.replace(",", " ").replace("=", " ").split()


def _label(word: str) -> str:
    """Without a force field's atom type and charge, as in C-CT-0.1."""
    return word if as_element(word) else word.split("-")[0]


class _ZMatrix:
    def __init__(self, variables: list[Line], in_radians: bool) -> None:
        rows = ((line, _words(line)) for line in variables)
        self._variables = {
            words[0].lower(): (line, words[1]) for line, words in rows if len(words) > 1
        }
        self._degrees = 180 / np.pi if in_radians else 1.0
        self.points: list[np.ndarray] = []
        self.labels: list[str] = []

    def value(self, line: Line, word: str) -> float:
        if (name := word.lstrip("+-").lower()) in self._variables and as_real(word) is None:
            where, text = self._variables[name]
            return where.real(text, "the value") * (-1 if word.startswith("-") else 1)
        return line.real(word, "the coordinate")

    def _anchor(self, line: Line, word: str) -> np.ndarray:
        if is_integer(word) and 0 < int(word) <= len(self.points):
            return self.points[int(word) - 1]
        if word.lower() in self.labels:
            return self.points[self.labels.index(word.lower())]
        raise line.error(f"{quoted(word)} is not an earlier atom. Correct the Z-matrix.")

    def position(self, line: Line, words: list[str]) -> np.ndarray:
        needed = 2 * min(len(self.points), 3)
        if len(words) < needed or words[needed:][:1] not in ([], ["0"], ["H"], ["M"], ["L"]):
            raise line.error("expected three coordinates or a Z-matrix row. Correct the line.")
        anchors = [self._anchor(line, word) for word in words[:needed:2]]
        values = [self.value(line, word) for word in words[1:needed:2]]
        if len(anchors) < 2:
            return anchors[0] + [0, 0, values[0]] if anchors else np.zeros(3)
        if len(anchors) == 2:
            aside = np.eye(3)[np.abs(anchors[0] - anchors[1]).argmin()]
            anchors, values = [*anchors, anchors[1] + aside], [*values, 0.0]
        near, middle, far = anchors
        if np.linalg.norm(np.cross(near - middle, middle - far)) < 1e-8:
            raise line.error("its three reference atoms lie on one line. Add a dummy atom X.")
        return placed(
            (near, middle, far), values[0], values[1] * self._degrees, values[2] * self._degrees
        )


def read_gaussian(lines: list[Line]) -> Geometry:
    geometry, path = Geometry([]), lines[0].path
    end = next(
        (n for n, line in enumerate(lines) if line.text.strip().lower() == "--link1--"), None
    )
    if end is not None:
        geometry.notes.append(f"{path} has several jobs; the first is used.")
    kept = [line for line in lines[:end] if not line.text.lstrip().startswith(("!", "%"))]
    sections = [
        list(run) for filled, run in groupby(kept, lambda x: bool(x.text.strip())) if filled
    ]
    for number, (state, *rows) in enumerate(sections[1:3], 1):
        if rows and len(words := _words(state)) >= 2 and all(map(is_integer, words)):
            later = [line for section in sections[number + 1 : number + 3] for line in section]
            break
    else:
        raise (sections[2:3] or sections[-1:] or [lines])[0][0].error(
            "expected the charge and multiplicity, such as '0 1', and then the atoms, "
            "after the route and the title."
        )
    check_count(len(rows), path)
    route = " ".join(line.text[:2000] for line in sections[0])
    geometry.charge, geometry.multiplicity = int(words[0]), int(words[1])
    geometry.in_bohr = bool(_BOHR.search(route))
    cut = next(
        (n for n, x in enumerate(rows) if x.text.strip().lower().startswith("variables")), len(rows)
    )
    matrix = _ZMatrix(rows[cut:] + later, bool(_RADIANS.search(route)))

    for line in rows[:cut]:
        label, *rest = _words(line) or [""]
        if label.lower() == "tv":
            geometry.warnings = [PERIODIC]
            continue
        if rest[:1] in (["0"], ["-1"]) and len(rest) > 3 and as_real(rest[3]) is not None:
            rest = rest[1:]  # a flag that freezes the atom
        if len(rest) == 3 or (
            len(rest) > 3 and not is_integer(rest[0]) and as_real(rest[0]) is not None
        ):
            point = np.array([matrix.value(line, word) for word in rest[:3]])
        else:
            point = matrix.position(line, rest)
        matrix.points.append(point)
        matrix.labels.append(label.lower())
        if not re.fullmatch(r"(x|bq)\d*", label, re.I):  # dummy atoms carry no functions
            geometry.atoms.append(Atom(*element_at(line, _label(label)), tuple(point), line.place))
    return geometry
