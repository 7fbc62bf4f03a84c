"""What another program's input says beyond its atoms: constraints, masses, and outer charges."""

import re
from typing import NamedTuple

from lsfock_gpu.errors import InputError
from lsfock_gpu.molecule.geometry import Geometry
from lsfock_gpu.molecule.text import Line
from lsfock_gpu.spelling import option

_KINDS = {1: "atoms", 2: "distance", 3: "angle", 4: "dihedral"}
_NUMBER = r"[+-]?\d*\.\d*"
_MODREDUNDANT = re.compile(
    rf"\s*([XBADL]\s+)?((?:(?:\d{{1,6}}|\*)[\s,]+){{1,4}})(?:=?\s*({_NUMBER})\s+)?([FS])\b", re.I
)
_ORCA = re.compile(r"\{\s*([BADCXYZ])\s+([^{}]*?)\s*C\s*\}", re.I)


class Sign(NamedTuple):
    """Of something that we do not read. With no `job`, it would change any result."""

    pattern: str
    what: str
    job: str | None = None


_CHARGES, _FIELD = "point charges", "an electric field"
SIGNS = {
    "Gaussian": (
        Sign(r"\boniom\b", "ONIOM layers"),
        Sign(
            r"\bcharge\s*[=(][\w\s,(]*?(?<=[=(,])\s*(check|standard)",
            "charges from a checkpoint or frame",
        ),
        Sign(r"\bfield\s*[=(]", _FIELD),
        Sign(r"\bmassage\b", "changed nuclear charges"),
        Sign(r"\b(readfreeze|readopt\w*|rdopt|addgic|readallgic)\b", "constraints", "search"),
        Sign(r"\breadiso\w*", "isotopes", "frequencies"),
    ),
    "ORCA": (
        Sign(r"\bdoeq\s+true", "the point charges' energy with each other"),
        Sign(r"^%\s*qmmm|^!.*\b(qmmm|qm/\w+)", "QM/MM layers"),
        Sign(r"\befield\b", _FIELD),
        Sign(r"^[a-z]{1,2}\s*>", "embedding potentials"),
        Sign(
            r"\b(invertconstraints|optimizehydrogens|freezehydrogens)\s+true|\b(fix|constrain|rigid)frag",
            "constraints",
            "search",
        ),
        Sign(r"^(%\s*geom\s+)?scan\b", "a scan", "search"),
    ),
    "Psi4": (
        Sign(r"\bexternal_potentials\b|\bQMMM\w*\(|^efp\s", _CHARGES),
        Sign(r"\bperturb_h\W+(true|on|1)\b", _FIELD),
        Sign(
            r"\b(frozen|ranged|ext_force|fixed)_(distance|bend|dihedral|cartesian)",
            "constraints",
            "search",
        ),
    ),
    "Q-Chem": (
        Sign(r"^\$external_charges", _CHARGES),
        Sign(r"^\$(qm_atoms|efp_fragments)", "QM/MM layers"),
        Sign(r"^\$multipole_field", _FIELD),
        Sign(r"^\$(opt|scan)\b", "constraints", "search"),
        Sign(r"^\$isotopes", "isotopes", "frequencies"),
    ),
    "NWChem": (
        Sign(r"^bq(\s+\D.*)?$|^(bq|x)\w*\s.*\scharge\s", _CHARGES),
        Sign(r"^task\s+(qmmm|oniom)", "QM/MM layers"),
        Sign(r"^constraints\b|geometry:actlist|\bconstants?$", "constraints", "search"),
        Sign(r"^mass\s", "isotopes", "frequencies"),
    ),
    "Turbomole": (
        Sign(r"^\$point_charges", _CHARGES),
        Sign(r"^\$electrostatic field", _FIELD),
        Sign(r"^\d+\s+f\s+[\d.]+\s+\w{4}\b|^\$(fix|constrain)\b", "constraints", "search"),
        Sign(r"^\$isosub", "isotopes", "frequencies"),
    ),
}


def heed_signs(program: str, lines: list[Line], geometry: Geometry) -> None:
    """What would change every result is refused now, and the rest by the job that it concerns."""
    for pattern, what, job in SIGNS[program]:
        for line in (x for x in lines if re.search(pattern, x.text[:2000].strip(), re.I)):
            if job is None:
                if what == _CHARGES:
                    raise line.error(
                        f"this input has {what}, which are not read from it. Take them out, and "
                        f"give them in a file with {option('point_charges')}."
                    )
                raise line.error(
                    f"this input has {what}, which lsfock-gpu does not compute. For the molecule "
                    "alone, take that out, or use an XYZ file."
                )
            geometry.unread.setdefault(job, f"{what} ({line.place})")


def need_cartesian_atoms(line: Line) -> InputError:
    return line.error(
        "point charges need atoms in Cartesian coordinates, as a Z-matrix may lie any way. "
        "Give x, y and z."
    )


def _constraint(atoms: list[int], value: str | None) -> str:
    """As `parse_constraints` takes it."""
    return " ".join([_KINDS[len(atoms)], *map(str, atoms)]) + (f" = {value}" if value else "")


def read_modredundant(lines: list[Line], geometry: Geometry, has_dummies: bool) -> None:
    for line in lines:
        if match := _MODREDUNDANT.match(line.text):
            kind, atoms, value, action = match.groups()
            if (
                action.upper() == "S"
                or "*" in atoms
                or has_dummies
                or (kind or "")[:1] in ("L", "l")
            ):
                what = "a scan" if action.upper() == "S" else "constraints"
                geometry.unread.setdefault("search", f"{what} ({line.place})")
            else:
                geometry.constraints.append(
                    _constraint([*map(int, re.findall(r"\d+", atoms))], value)
                )


def read_orca_constraints(lines: list[Line], geometry: Geometry, has_dummies: bool) -> None:
    """ORCA counts atoms from 0."""
    for line in lines:
        for kind, text in _ORCA.findall(line.text):
            count, words = "CBAD".find(kind.upper()) + 1, text.split()
            span = re.fullmatch(r"(\d{1,6}):(\d{1,6})", text) if count == 1 else None
            is_plain = count and count <= len(words) <= count + (count > 1)
            if span and not has_dummies:
                geometry.constraints.append(f"atoms {int(span[1]) + 1}-{int(span[2]) + 1}")
            elif (
                is_plain
                and all(re.fullmatch(r"\d{1,6}", x) for x in words[:count])
                and not has_dummies
            ):
                atoms = [int(x) + 1 for x in words[:count]]
                geometry.constraints.append(_constraint(atoms, "".join(words[count:])))
            else:
                geometry.unread.setdefault("search", f"constraints ({line.place})")
