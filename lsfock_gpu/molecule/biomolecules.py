"""PDB and mmCIF files, through gemmi."""

import re

import gemmi
import numpy as np

from lsfock_gpu.errors import InputError
from lsfock_gpu.molecule.bonding import Bonds, elements_from_names, missing_hydrogens
from lsfock_gpu.molecule.geometry import PERIODIC, Atom, Geometry, as_element, check_count, mass_of
from lsfock_gpu.molecule.text import Line, as_real, quoted
from lsfock_gpu.spelling import option

_FORCE_FIELD_RESIDUES = {
    "ACE",
    "NME",
    "HID",
    "HIE",
    "HIP",
    "HSD",
    "HSE",
    "CYX",
    "SOL",
    "TIP",
    "HSP",
    "NMA",
    "ASH",
    "GLH",
    "LYN",
    "CYM",
    "WAT",
    "T4P",
    "SPC",
}
_PROTONATION_STATES = _FORCE_FIELD_RESIDUES - {
    "ACE",
    "NME",
    "NMA",
    "SOL",
    "TIP",
    "WAT",
    "T4P",
    "SPC",
}
_IONS = {"SOD": "NA", "POT": "K", "CLA": "CL", "CAL": "CA", "LIT": "LI", "CES": "CS"}  # CHARMM's
_VIRTUAL_SITE = re.compile(r"M|MW\d?|OM|EPW?\d?|LP[AB\d]?", re.I)


def _is_organic(residue: str) -> bool:
    known = gemmi.find_tabulated_residue(residue)
    standard = known is not None and (known.is_standard() or known.is_water())
    return standard or residue in _FORCE_FIELD_RESIDUES


def _check_record(line: Line, text: str) -> None:
    for column in (30, 38, 46):  # gemmi would read a malformed number as far as it goes
        line.real(text[column : column + 8].strip(), "the coordinate")
    if set(text[30:54].lower()) & set("dq*"):
        raise line.error("coordinates must be plain decimals in a PDB file. Correct them.")
    if (element := text[76:78].strip()).isalpha() and not as_element(element):
        raise line.error(f"{quoted(element)} is not an element. Correct columns 77 and 78.")


def _name_for_element(text: str) -> tuple[str, bool]:
    """The letters that tell an atom's element, and whether they surely are its symbol."""
    name, residue = text[12:16].strip().lstrip("0123456789").upper(), text[17:21].strip().upper()
    if (element := text[76:78].strip()).isalpha():
        return element, True
    ion = name.rstrip("+-0123456789")
    if ion == residue.rstrip("+-0123456789") and (ion in _IONS or as_element(ion)):
        return _IONS.get(ion, ion), True
    if _is_organic(residue[:3]):  # in an amino acid, CA is carbon however the name is aligned
        return name[:2] if name[:2] == "SE" else name[:1], True
    return name, False


def _fill_in_elements(records: list[str], atoms: dict[int, Line]) -> list[str]:
    """Give each atom's record an element column. Returns warnings."""
    names, known = zip(*(_name_for_element(records[n]) for n in atoms), strict=True)
    guesses: list[tuple[str | None, bool]] = [(name, True) for name in names]
    unsure = []
    if not all(known):
        points = np.array([[float(records[n][x : x + 8]) for x in (30, 38, 46)] for n in atoms])
        guesses = elements_from_names(list(names), points)
    for (n, line), name, given, (guess, sure) in zip(
        atoms.items(), names, known, guesses, strict=True
    ):
        text, element = records[n], name if given else guess or ""
        if not text[76:78].strip().isalpha():
            records[n] = f"{text[:76]}{element.upper():>2}  "
            unsure += [f"{quoted(name)} ({line.place}) is taken for {element}"] * (
                not given and not sure and bool(element)
            )
    more = f", and {len(unsure) - 1} more are in doubt" * (len(unsure) > 1)
    return [
        f"the file has no element column: {first}{more}. Add columns 77 and 78."
        for first in unsure[:1]
    ]


def read_pdb(lines: list[Line]) -> Geometry:
    records, atoms, places, virtual = list[str](), dict[int, Line](), dict[int, str](), 0
    first_model = True
    for line in lines:
        text = line.text.encode("ascii", "replace").decode()
        first_model &= not text.startswith("ENDMDL")
        if text[:6].upper().startswith(("ATOM", "HETATM")):
            if _VIRTUAL_SITE.fullmatch(text[12:16].strip()) and _is_organic(text[17:20].strip()):
                virtual += 1
                continue
            _check_record(line, text := text.ljust(80))
            places[len(places) + 1] = line.place
            check_count(len(places) // 20, line.path)
            text = f"{text[:6]}{_hybrid36(len(places))}{text[11:]}"  # the serial leads to the line
            if first_model:
                atoms[len(records)] = line
        records.append(text)
    warnings = _fill_in_elements(records, atoms) if atoms else []
    try:
        structure = gemmi.read_pdb_string("\n".join(records))
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"{lines[0].path} is not a valid PDB file: {error}. Correct it."
        ) from error
    geometry = _geometry(structure, str(lines[0].path), places)
    geometry.warnings += warnings
    geometry.notes += [f"A force field's virtual sites are left out ({virtual})."] * bool(virtual)
    return geometry


def _hybrid36(serial: int) -> str:
    return f"{serial:5d}" if serial < 100_000 else np.base_repr(serial - 100_000 + 10 * 36**4, 36)


def read_mmcif(lines: list[Line]) -> Geometry:
    path = str(lines[0].path)
    try:
        document = gemmi.cif.read_string("\n".join(line.text for line in lines))
        ligands = [block for block in document if block.find_values("_chem_comp_atom.type_symbol")]
        if document[0].find_values("_atom_site_fract_x"):
            raise InputError(
                f"{path} is a crystal structure in fractional coordinates. Export one whole "
                "molecule from it as XYZ or mol2."
            )
        if ligands and not document[0].find_values("_atom_site.Cartn_x"):
            return _ligand(ligands, path)
        structure = gemmi.make_structure_from_block(document[0])
    except InputError:
        raise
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


def _ligand(blocks: list[gemmi.cif.Block], path: str) -> Geometry:
    """A chemical component, by its ideal coordinates if it has them."""
    for pattern in ("pdbx_model_Cartn_{}_ideal", "model_Cartn_{}", "{}"):
        table = blocks[0].find(
            "_chem_comp_atom.", ["type_symbol", *map(pattern.format, "xyz"), "?charge"]
        )
        points = [[as_real(row[n]) for n in (1, 2, 3)] for row in table]
        if points and not any(None in point for point in points):
            break
    else:
        raise InputError(f"the ligand in {path} has no coordinates. Use a file that has.")
    geometry = Geometry(
        [], notes=[f"{path} has several ligands; the first is used."] * (len(blocks) > 1)
    )
    for n, (row, point) in enumerate(zip(table, points, strict=True), 1):
        if (found := as_element(row.str(0))) is None:
            raise InputError(f"{path}, atom {n}: {quoted(row[0])} is not an element. Correct it.")
        position = tuple(x or 0.0 for x in point)
        geometry.atoms.append(Atom(*found, position, f"{path}, atom {n}", mass_of(row.str(0))))
    charges = [as_real(row[4]) or 0 if row.has(4) else 0 for row in table]
    geometry.charge = round(sum(charges))
    _judge_protonation(geometry, charges, protein=False)
    return geometry


def _judge_protonation(geometry: Geometry, charges: list[float], protein: bool) -> None:
    """Warn of missing hydrogens, and work a protein's charge out from those that are there."""
    bonds, atoms = Bonds(geometry.atoms), geometry.atoms
    if protein and "H" not in bonds.elements:
        geometry.warnings.append(
            "the protein has no hydrogens. Add them, or the energy means little."
        )
        return
    bare = [
        atom.place for n, atom in enumerate(atoms) if not charges[n] and bonds.lacks_hydrogen(n)
    ]
    geometry.warnings += missing_hydrogens(bare)
    if not protein or bare:
        return
    groups = [
        round(charges[n]) if x is None and charges[n] else x
        for n, x in enumerate(map(bonds.group_charge, range(len(atoms))))
    ]
    total = sum(x or 0 for x in groups)
    if None in groups:
        geometry.doubts.append(
            f"the charge of {atoms[groups.index(None)].element} is not known, and counts as 0"
        )
    if geometry.charge is None:
        signs = [sum((x or 0) * sign > 0 for x in groups) for sign in (1, -1)]
        geometry.charge = total
        geometry.charge_note = (
            f"The file states no charge. Its protonation gives charge {total:+d}, from {signs[0]} "
            f"positive and {signs[1]} negative groups; {option('charge')} overrides that."
        )
    elif geometry.charge != total:
        geometry.doubts.append(
            f"the file's charges add up to {geometry.charge:+d}, "
            f"but its protonation gives {total:+d}"
        )


def _geometry(structure: gemmi.Structure, path: str, places: dict[int, str]) -> Geometry:
    geometry = Geometry([])
    if not len(structure):
        return geometry
    check_count(structure[0].count_atom_sites(), path)
    first_location: dict[tuple[str, str], str] = {}
    charges, skipped, amino_acids, ligands = list[float](), False, False, set[str]()
    plain = {
        (x.chain.name, str(x.residue.seqid), x.atom.name)
        for x in structure[0].all()
        if not x.atom.has_altloc()
    }
    for site in structure[0].all():
        atom, residue = site.atom, site.residue
        key = site.chain.name, str(residue.seqid)
        if atom.has_altloc() and (
            (*key, atom.name) in plain or first_location.setdefault(key, atom.altloc) != atom.altloc
        ):
            skipped = True
            continue
        place = places.get(atom.serial, f"{path}, atom {atom.serial}")
        if (found := as_element(atom.element.name)) is None:
            raise InputError(f"{place}: the element of {quoted(atom.name)} is unknown. Name it.")
        geometry.atoms.append(
            Atom(*found, tuple(atom.pos.tolist()), place, mass_of(atom.element.name))
        )
        known = gemmi.find_tabulated_residue(residue.name)
        amino_acids |= (
            known is not None and known.is_amino_acid()
        ) or residue.name in _PROTONATION_STATES
        if not _is_organic(residue.name) and len(residue) > 1:
            ligands.add(residue.name)
        charges.append(atom.charge)
    geometry.charge = round(sum(charges)) if any(charges) else None
    if geometry.atoms:
        _judge_protonation(geometry, charges, amino_acids)
    if geometry.charge_note and ligands:
        geometry.doubts.append(
            f"the charge of {', '.join(sorted(ligands)[:5])} was judged by the rules for proteins"
        )
    if len(structure) > 1:
        geometry.notes.append(f"{path} has {len(structure)} models; the first is used.")
    if skipped:
        geometry.notes.append(f"{path} has alternate locations; the first of each is used.")
    if structure.cell.is_crystal():
        geometry.warnings.append(PERIODIC)
    return geometry
