"""PDB and mmCIF files, through gemmi."""

import gemmi
import numpy as np

from lsfock_gpu.errors import InputError
from lsfock_gpu.molecule.geometry import PERIODIC, Atom, Geometry, as_element, check_count
from lsfock_gpu.molecule.text import Line, quoted

_FORCE_FIELD_RESIDUES = {"ACE", "NME", "HID", "HIE", "HIP", "HSD", "HSE", "CYX", "SOL", "TIP"}


def _is_organic(residue: str) -> bool:
    known = gemmi.find_tabulated_residue(residue)
    standard = known is not None and (known.is_standard() or known.is_water())
    return standard or residue in _FORCE_FIELD_RESIDUES


def read_pdb(lines: list[Line]) -> Geometry:
    records, places = [], dict[int, str]()
    for line in lines:
        text = line.text.encode("ascii", "replace").decode()
        if text[:6].upper().startswith(("ATOM", "HETATM")):
            # gemmi would read a malformed number as far as it goes.
            for column in (30, 38, 46):
                line.real(text[column : column + 8].strip(), "the coordinate")
            if set(text[30:54].lower()) & set("dq*"):
                raise line.error("coordinates must be plain decimals in a PDB file. Correct them.")
            text, name = text.ljust(80), text[12:16].strip().lstrip("0123456789")
            element = text[76:78].strip()
            if element.isalpha() and not as_element(element):
                raise line.error(f"{quoted(element)} is not an element. Correct columns 77 and 78.")
            if not element.isalpha():
                # In an amino acid, CA is carbon however the name is aligned.
                element = name[:1] if _is_organic(text[17:20].strip()) and name[:2] != "SE" else ""
                text = f"{text[:76]}{element:>2}  "
            places[len(places) + 1] = line.place
            check_count(len(places) // 20, line.path)
            text = f"{text[:6]}{_hybrid36(len(places))}{text[11:]}"  # the serial leads to the line
        records.append(text)
    try:
        structure = gemmi.read_pdb_string("\n".join(records))
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"{lines[0].path} is not a valid PDB file: {error}. Correct it."
        ) from error
    return _geometry(structure, str(lines[0].path), places)


def _hybrid36(serial: int) -> str:
    return f"{serial:5d}" if serial < 100_000 else np.base_repr(serial - 100_000 + 10 * 36**4, 36)


def read_mmcif(lines: list[Line]) -> Geometry:
    path = str(lines[0].path)
    try:
        document = gemmi.cif.read_string("\n".join(line.text for line in lines))
        structure = gemmi.make_structure_from_block(document[0])
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(f"{path} is not a valid mmCIF file: {error}. Correct it.") from error
    places = {
        int(words[1]): line.place
        for line in reversed(lines)
        if (words := line.text.split(None, 2))[:1] in (["ATOM"], ["HETATM"])
        and words[1:2]
        and words[1].isascii()
        and words[1].isdigit()
        and len(words[1]) < 10
    }
    geometry = _geometry(structure, path, places)
    if len(document) > 1:
        geometry.notes.append(f"{path} has several data blocks; the first is used.")
    return geometry


def _geometry(structure: gemmi.Structure, path: str, places: dict[int, str]) -> Geometry:
    geometry = Geometry([])
    if not len(structure):
        return geometry
    check_count(structure[0].count_atom_sites(), path)
    first_location: dict[tuple[str, str], str] = {}
    charge, skipped, amino_acids, hydrogens = 0, False, False, False
    for site in structure[0].all():
        atom, residue = site.atom, site.residue
        key = site.chain.name, str(residue.seqid)
        if atom.has_altloc() and first_location.setdefault(key, atom.altloc) != atom.altloc:
            skipped = True
            continue
        place = places.get(atom.serial, f"{path}, atom {atom.serial}")
        if (found := as_element(atom.element.name)) is None:
            raise InputError(f"{place}: the element of {quoted(atom.name)} is unknown. Name it.")
        geometry.atoms.append(Atom(*found, tuple(atom.pos.tolist()), place))
        known = gemmi.find_tabulated_residue(residue.name)
        if known is not None and known.is_amino_acid():
            amino_acids, hydrogens = True, hydrogens or atom.is_hydrogen()
        charge += atom.charge
    geometry.charge = charge or None
    if len(structure) > 1:
        geometry.notes.append(f"{path} has {len(structure)} models; the first is used.")
    if skipped:
        geometry.notes.append(f"{path} has alternate locations; the first of each is used.")
    if amino_acids and not hydrogens:
        geometry.warnings.append(
            "the protein has no hydrogens. Add them, or the energy means little."
        )
    if structure.cell.is_crystal():
        geometry.warnings.append(PERIODIC)
    return geometry
