"""The geometry, charge and multiplicity of a Gaussian input file, Cartesian or Z-matrix."""

import re
from itertools import groupby

from pyscf.data import nist

from lsfock_gpu.molecule.geometry import (
    PERIODIC,
    Geometry,
    check_count,
)
from lsfock_gpu.molecule.point_charges import PointCharges, from_lines
from lsfock_gpu.molecule.programs.requests import request_note
from lsfock_gpu.molecule.programs.restraints import (
    heed_signs,
    need_cartesian_atoms,
    read_modredundant,
)
from lsfock_gpu.molecule.programs.zmatrix import atoms_of_rows, words_of
from lsfock_gpu.molecule.text import Line, as_real, is_integer

_BOHR = re.compile(r"\bunits?\s*[=(][\s(]*(?:\w+\s*,\s*)?(?:au|bohrs?)\b", re.I)
_CHECKPOINT = re.compile(r"\bgeom\w*\s*[=(][\s(]*(?:\w+\s*,\s*)*(?:all)?check\w*", re.I)
_FIXED_VARIABLE = re.compile(r"\s*(constants\b|[a-z]\w*[\s=]+[+-]?\d*\.\d*\s+[fs]\b)", re.I)
_CHARGES = re.compile(r"(?<![\w=(,])charge\b(?:\s*=?\s*\([^)]*\)|\s*=\s*\w+)?", re.I)
_RADIANS = re.compile(r"\bunits?\s*[=(][\s(]*(?:\w+\s*,\s*)?rad", re.I)


def _background(route: Line, sections: list[list[Line]], in_bohr: bool) -> PointCharges:
    """The first section after the atoms that begins with a position."""
    for section in sections:
        words = words_of(section[0])
        if len(words) > 2 and None not in map(as_real, words[:3]) and not _is_of_atoms(words):
            rows = list(map(words_of, section))
            return from_lines(section, rows, "xyzq", nist.BOHR if in_bohr else 1.0)
    raise route.error("Charge asks for point charges, but no lines of 'x y z q' follow. Add them.")


def _is_of_atoms(words: list[str]) -> bool:
    """A constraint, or a line of Geom=Connectivity."""
    is_bond = len(words) % 2 and is_integer(words[0]) and is_integer(words[1])
    return bool(is_bond) or any(len(x) == 1 and x.isalpha() for x in words)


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
    route = " ".join(line.text[:2000] for section in sections[:1] for line in section)
    heed_signs("Gaussian", sections[0] if sections else [], geometry)
    if checkpoint := _CHECKPOINT.search(route):
        raise sections[0][0].error(
            f"{checkpoint[0]} takes the geometry from a checkpoint. Put the atoms in this file."
        )
    for number, (state, *rows) in enumerate(sections[1:3], 1):
        if rows and len(words := words_of(state)) >= 2 and all(map(is_integer, words)):
            later = [line for section in sections[number + 1 : number + 3] for line in section]
            break
    else:
        raise (sections[2:3] or sections[-1:] or [lines])[0][0].error(
            "expected the charge and multiplicity, such as '0 1', and then the atoms, "
            "after the route and the title."
        )
    check_count(len(rows), path)
    geometry.charge, geometry.multiplicity = int(words[0]), int(words[1])
    geometry.in_bohr = bool(_BOHR.search(route))
    headings = (
        n
        for n, x in enumerate(rows)
        if x.text.strip().lower().startswith(("variables", "constants"))
    )
    cut = next(headings, len(rows))
    atoms = [line for line in rows[:cut] if line.text.lower().split()[0] != "tv"]
    geometry.warnings += [PERIODIC] * (len(atoms) < cut)
    geometry.atoms = atoms_of_rows(atoms, rows[cut:] + later, bool(_RADIANS.search(route)))
    for line in (x for x in atoms if {"M", "L"} & {*words_of(x)[4:]}):
        raise line.error(
            "this input has ONIOM layers, which lsfock-gpu does not compute. Take them out."
        )
    read_modredundant(later, geometry, has_dummies=len(geometry.atoms) < len(atoms))
    for line in (x for x in rows[cut:] + later if _FIXED_VARIABLE.match(x.text)):
        geometry.unread.setdefault("search", f"constants in its Z-matrix ({line.place})")
    if asked := _CHARGES.search(route):
        if len(words_of(atoms[0])) < 4:
            raise need_cartesian_atoms(atoms[0])
        unit = asked[0].lower()
        in_bohr = "bohr" in unit or (geometry.in_bohr and "ang" not in unit)
        geometry.point_charges = _background(sections[0][0], sections[number + 1 :], in_bohr)
    geometry.notes.append(request_note(path, "Gaussian", route))
    return geometry
