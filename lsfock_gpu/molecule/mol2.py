"""Tripos mol2 files."""

import numpy as np

from lsfock_gpu.molecule.bonding import Bonds, elements_from_names, missing_hydrogens
from lsfock_gpu.molecule.geometry import Geometry, as_element, atom_at, check_count
from lsfock_gpu.molecule.text import Line


def _sections(lines: list[Line], name: str) -> list[list[Line]]:
    sections: list[list[Line]] = []
    inside = False
    for line in lines:
        if (text := line.text.strip()).startswith("@<"):
            sections += [[]] * (inside := text.upper() == f"@<TRIPOS>{name}")
        elif inside and not text.startswith("#") and (text or name == "MOLECULE"):
            sections[-1].append(line)
    return sections


def read_mol2(lines: list[Line]) -> Geometry:
    geometry, heads, blocks = Geometry([]), _sections(lines, "MOLECULE"), _sections(lines, "ATOM")
    if not blocks or not heads or len(heads[0]) < 2:
        raise lines[0].error(
            "a mol2 file needs its MOLECULE and ATOM sections. Check that it is whole."
        )
    counts, rows = heads[0][1], [(line, line.text.split()) for line in blocks[0]]
    check_count(len(rows), counts.path)
    if counts.integer("".join(counts.text.split()[:1]), "the atom count") != len(rows):
        raise counts.error(f"the atom count disagrees with the {len(rows)} atoms. Correct it.")
    for line, words in rows:
        if len(words) < 6:
            raise line.error("expected a number, a name, three coordinates and a type. Correct it.")
    charge = sum(line.real(words[8], "the charge") for line, words in rows if len(words) > 8)
    rows = [(line, words) for line, words in rows if words[5].upper() not in ("LP", "DU", "DU.C")]
    points = np.array(
        [[line.real(x, "the coordinate") for x in words[2:5]] for line, words in rows]
    )
    # A force field's types, such as Amber's ca and HO, are no symbols.
    types = [words[5].split(".")[0] for _, words in rows]
    if not all(x[:1].isupper() and x == x.capitalize() and as_element(x) for x in types) and rows:
        guesses = elements_from_names([x.upper() for x in types], points)
        types = [element or kind for (element, _), kind in zip(guesses, types, strict=True)]
        if not all(sure for _, sure in guesses):
            geometry.warnings.append(
                "some elements are guessed from a force field's atom types. Check the formula."
            )
    geometry.atoms = [
        atom_at(line, kind, words[2:5]) for (line, words), kind in zip(rows, types, strict=True)
    ]
    if not rows:
        return geometry

    bonds = Bonds(geometry.atoms)
    bare = [atom.place for n, atom in enumerate(geometry.atoms) if bonds.lacks_hydrogen(n)]
    geometry.warnings += missing_hydrogens(bare) * (len(bare) > -round(charge))
    formal = sum({"N.4": 1, "C.cat": 1, "O.co2": -0.5}.get(words[5], 0) for _, words in rows)
    geometry.charge = round(charge) or None
    if geometry.charge:
        geometry.charge_note = (
            f"The partial charges add up to charge {geometry.charge:+d}, which is used."
        )
    if abs(charge - round(charge)) > 0.1 or (formal and not geometry.charge):
        geometry.doubts.append(
            f"the partial charges add up to {charge:.2f}, and the atom types to {formal:+g}"
        )
    geometry.notes += [f"{lines[0].path} has several molecules; the first is used."] * (
        len(blocks) > 1
    )
    return geometry
