"""The geometry, charge and multiplicity in the inputs of ORCA, Psi4, Q-Chem and NWChem."""

import re
from collections.abc import Callable
from pathlib import Path

from pyscf.data import nist

from lsfock_gpu.errors import InputError
from lsfock_gpu.molecule.geometry import Geometry
from lsfock_gpu.molecule.point_charges import PointCharges, from_lines, joined, read_point_charges
from lsfock_gpu.molecule.programs.requests import request_note
from lsfock_gpu.molecule.programs.restraints import (
    heed_signs,
    need_cartesian_atoms,
    read_orca_constraints,
)
from lsfock_gpu.molecule.programs.zmatrix import atoms_of_rows, words_of
from lsfock_gpu.molecule.text import Line, is_integer, read_lines
from lsfock_gpu.molecule.xyz import read_xyz

_NAMED_SPINS = ["singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet"]
_PSI4_SETTINGS = re.compile(r"(symmetry|no_?com|no_?reorient|units?)\b", re.I)
_NWCHEM_SCALES = {"nm": 10.0, "nanometers": 10.0, "pm": 0.01, "picometers": 0.01}
_BOHR = r"au|a\.u\.|bohrs?|atomic"


def _statements(lines: list[Line], comment: str, separator: str = "\n") -> list[Line]:
    parts = ((line, line.text[:2000].split(comment)[0].split(separator)) for line in lines)
    return [line._replace(text=x.strip()) for line, texts in parts for x in texts if x.strip()]


def _find(lines: list[Line], pattern: str) -> list[tuple[int, re.Match[str]]]:
    matches = ((n, re.match(pattern, line.text, re.I)) for n, line in enumerate(lines))
    return [(n, match) for n, match in matches if match]


def _block(lines: list[Line], start: str, end: str, geometry: Geometry) -> tuple[Line, list[Line]]:
    """The first such block's heading and content."""
    if not (found := _find(lines, start)):
        raise lines[0].error("this input has no block of atoms that can be read. Use an XYZ file.")
    if len(found) > 1:
        geometry.notes.append(f"{lines[0].path} has several geometries; the first is used.")
    head, *rest = lines[found[0][0] :]
    if not (ends := _find(rest, end)):
        raise head.error("this block has no end. Check that the file is whole.")
    return head, rest[: ends[0][0]]


def _heed(program: str, lines: list[Line], geometry: Geometry, keywords: str) -> None:
    """Whatever it has beyond its atoms. The method is named in the lines that match `keywords`."""
    heed_signs(program, lines, geometry)
    text = "\n".join(lines[n].text for n, _ in _find(lines, keywords))
    geometry.notes.append(request_note(lines[0].path, program, text))


def _state(line: Line) -> tuple[int, int] | None:
    words = words_of(line)
    return (
        (int(words[0]), int(words[1])) if len(words) == 2 and all(map(is_integer, words)) else None
    )


def _set_atoms(geometry: Geometry, rows: list[Line]) -> None:
    """A row of two words defines a variable."""
    variables = [line for line in rows if len(words_of(line)) == 2]
    geometry.atoms = atoms_of_rows([line for line in rows if len(words_of(line)) != 2], variables)


def read_orca(lines: list[Line]) -> Geometry:
    geometry, lines = Geometry([]), _statements(lines, "#")
    heading = r"\*\s*(xyzfile|xyz|int(?:ernal)?|gzmt)\s+([+-]?\d{1,6})\s+(\d{1,6})\b\s*(\S*)"
    if not (found := _find(lines, heading)):
        raise lines[0].error("this ORCA input has no '* xyz CHARGE MULTIPLICITY' block. Add one.")
    (place, match), has_dummies, inline = found[0], False, []
    _heed("ORCA", lines, geometry, r"!|.*\bnroots\b")
    for n, _ in _find(lines, r".*\b(newgto|addgto|newecp)\b")[:1]:
        geometry.warnings.append(f"{lines[n].place}: this basis for some atoms is not used.")
    if (kind := match[1].lower()) == "xyzfile":
        geometry.atoms = read_xyz(
            read_lines(lines[0].path.parent / Path(match[4].strip('"*')))
        ).atoms
    else:
        rows = _block(lines, heading, r"\*|end$|.*\s\*$", geometry)[1]
        if (last := lines[place + len(rows) + 1]).text.endswith("*") and len(last.text) > 1:
            rows.append(last._replace(text=last.text[:-1]))
        inline = [x for x in rows if x.text.split()[0].upper() == "Q"]
        is_mixed = bool(inline) and inline[0].number < rows[-len(inline)].number
        rows = [x for x in rows if x.text.split()[0].upper() != "Q"]
        marks = {x.place: x.text.count("$") for x in rows}  # each freezes one coordinate
        rows = [x._replace(text=re.sub(r"\s+:", ":", x.text).replace("$", "")) for x in rows]
        geometry.atoms = atoms_of_rows(
            list(map(_interleaved, enumerate(rows))) if kind[0] == "i" else rows
        )
        geometry.atoms = [
            x._replace(frozen=marks[x.place] == 3 and kind == "xyz") for x in geometry.atoms
        ]
        has_dummies = is_mixed or len(geometry.atoms) < len(rows)
        for atom in (x for x in geometry.atoms if marks[x.place] and not x.frozen):
            geometry.unread.setdefault("search", f"single frozen coordinates ({atom.place})")
    read_orca_constraints(lines, geometry, has_dummies)
    geometry.charge, geometry.multiplicity = int(match[2]), int(match[3])
    geometry.in_bohr = bool(_find(lines, r"!.*\bbohrs?\b"))
    geometry.point_charges = _orca_charges(lines, inline, nist.BOHR if geometry.in_bohr else 1.0)
    if geometry.point_charges and not kind.startswith("xyz"):
        raise need_cartesian_atoms(lines[place])
    return geometry


def _orca_charges(lines: list[Line], inline: list[Line], scale: float) -> PointCharges | None:
    """The lines among the atoms are in their unit. A file's are always in Å."""
    found: list[PointCharges | None] = []
    if inline:
        found.append(from_lines(inline, [words_of(x)[1:] for x in inline], "qxyz", scale))
    for n, match in _find(lines, r"%\s*pointcharges\b\s*(.*)"):
        text = match[1] or "".join(x.text for x in lines[n + 1 : n + 2])
        if not (name := re.match(r'"([^"]+)"|([^\s"*!%]+)', text)):
            raise lines[n].error('expected a file, as in %pointcharges "water.pc". Name one.')
        found.append(read_point_charges(lines[0].path.parent / (name[1] or name[2])))
    return joined(*found)


def _interleaved(row: tuple[int, Line]) -> Line:
    """ORCA's internal coordinates name three atoms first and give three values afterwards."""
    number, line = row
    if len(words := words_of(line)) < 7:
        raise line.error("expected three atoms and three values. Correct the line.")
    pairs = (f"{words[1 + n]} {words[4 + n]}" for n in range(min(number, 3)))
    return line._replace(text=" ".join([words[0], *pairs]))


def read_psi4(lines: list[Line]) -> Geometry:
    geometry, lines = Geometry([]), _statements(lines, "#")
    rows = _block(
        lines, r"molecule\b[\w\s]*\{|.*\bgeometry\(\s*[rf]?(\"{3}|'{3})", r"\}|\"{3}|'{3}", geometry
    )[1]
    _heed("Psi4", lines, geometry, r".*\b(basis|opt_type|energy|gradient|opt\w*|freq\w*)\b\s*[(\s]")
    geometry.in_bohr = bool(_find(rows, rf"units?\s*=?\s*({_BOHR})\s*$"))
    rows = [line for line in rows if not _PSI4_SETTINGS.match(line.text)]
    states = [state for line in rows if (state := _state(line))]
    if states and _state(rows[0]) and rows[1:2] and rows[1].text == "--":
        geometry.charge, geometry.multiplicity = states[0]  # of the whole, before the fragments
    elif states:
        geometry.charge = sum(charge for charge, _ in states)
        geometry.multiplicity = 1 + sum(multiplicity - 1 for _, multiplicity in states)
    _set_atoms(geometry, [line for line in rows if line.text != "--" and not _state(line)])
    if _find(lines, r".*\.set_(molecular_charge|multiplicity)\("):
        geometry.doubts.append(
            "the input sets a charge or multiplicity in Python, which is not read"
        )
    return geometry


def read_qchem(lines: list[Line]) -> Geometry:
    geometry, lines = Geometry([]), _statements(lines, "!")
    head, rows = _block(lines, r"\$molecule", r"\$end", geometry)
    if not rows or not (state := _state(rows[0])):
        raise head.error("expected the charge and multiplicity, such as '0 1', and then the atoms.")
    _heed("Q-Chem", lines, geometry, r"(method|exchange|basis|job_?type|cis_n_roots|dft_d)\b")
    geometry.charge, geometry.multiplicity = state
    geometry.in_bohr = bool(_find(lines, r"input_bohr\s*=?\s*(true|1)\b"))
    _set_atoms(geometry, [x for x in rows if not x.text.startswith("--") and not _state(x)])
    return geometry


def read_nwchem(lines: list[Line]) -> Geometry:
    geometry, lines = Geometry([]), _statements(lines, "#", ";")
    head, rows = _block(lines, r"geometry\b", r"end$", geometry)
    _heed("NWChem", lines, geometry, r"(task|xc|nroots)\b|.*\blibrary\b")
    for n, match in _find(rows, r"(symmetry(?!\s+(group\s+)?c1\b)|load|system)\b"):
        raise rows[n].error(
            f"NWChem's {match[1]} directive adds atoms that are not listed. Use an XYZ file."
        )
    rows = [
        line
        for line in rows
        if not re.match(r"(symmetry|zmatrix|zmt|zmat|variables|constants)\b", line.text, re.I)
    ]
    _set_atoms(
        geometry, [x._replace(text=re.sub(r"(?i)^bq(?=[a-z])", "ghost-", x.text)) for x in rows]
    )
    unit = "".join(re.findall(r"\bunits\s+(\S+)", head.text.lower())[:1])
    geometry.in_bohr, scale = bool(re.fullmatch(_BOHR, unit)), _NWCHEM_SCALES.get(unit, 1.0)
    geometry.atoms = [
        x._replace(position=tuple(scale * y for y in x.position)) for x in geometry.atoms
    ]

    first_job = lines[: next((n for n, _ in _find(lines, r"task\b")), len(lines))]
    for n, match in _find(first_job, r"charge\s+(\S+)"):
        geometry.charge = lines[n].integer(re.sub(r"\.0*$", "", match[1]), "the charge")
    for _, match in _find(
        first_job, rf"(?:mult\s+-?(\d{{1,6}})|nopen\s+(\d{{1,6}})|({'|'.join(_NAMED_SPINS)}))$"
    ):
        given, unpaired, name = match.groups()
        geometry.multiplicity = (
            int(given)
            if given
            else 1 + (int(unpaired) if unpaired else _NAMED_SPINS.index(name.lower()))
        )
    return geometry


def read_turbomole(lines: list[Line]) -> Geometry:
    geometry, lines = Geometry([]), _statements(lines, "#")
    head, rows = _block([*lines, lines[-1]._replace(text="$end")], r"\$coord", r"\$", geometry)
    heed_signs("Turbomole", lines, geometry)
    if (
        "frac" in head.text.lower()
        or "file" in head.text.lower()
        or _find(lines, r"\$periodic\s+[1-3]")
    ):
        raise InputError(
            f"{head.path} is periodic, or has its atoms elsewhere. Use a molecule's coord file."
        )
    words = [(line, line.text.split()) for line in rows]
    codes = {line.place: ["-1"] * (x[4:5] == ["f"]) for line, x in words}  # of frozen atoms
    rows = [
        line._replace(text=" ".join(x[3:4] + codes[line.place] + x[:3]))
        for line, x in words
        if x[3:4] != ["q"]
    ]
    geometry.atoms, geometry.in_bohr = atoms_of_rows(rows), "ang" not in head.text.lower()
    for _, match in _find(lines, r"\$(?:eht.*\bcharge\s*=|chrg)\s*([+-]?\d{1,6})"):
        geometry.charge = int(match[1])
    for _, match in _find(lines, r"\$(?:eht.*\bunpaired\s*=|spin)\s*(\d{1,6})"):
        geometry.multiplicity = int(match[1]) + 1
    return geometry


READERS: dict[str, Callable[[list[Line]], Geometry]] = {
    "orca": read_orca,
    "psi4": read_psi4,
    "qchem": read_qchem,
    "nwchem": read_nwchem,
    "turbomole": read_turbomole,
}
