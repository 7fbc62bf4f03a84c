"""MOL and SDF files, V2000 and V3000."""

from collections import Counter
from itertools import takewhile
from typing import NamedTuple

from pyscf.data import elements

from lsfock_gpu.molecule.bonding import Bonds, missing_hydrogens
from lsfock_gpu.molecule.geometry import Atom, Geometry, atom_at, check_count
from lsfock_gpu.molecule.text import Line, is_integer

_CHARGE_CODES = {1: 3, 2: 2, 3: 1, 5: -1, 6: -2, 7: -3}
_DOUBLET_CODE = 4
_UNPAIRED = {2: 1, 3: 2}  # by radical code
_OUTER_ELECTRONS = {
    "B": 3,
    "C": 4,
    "N": 5,
    "O": 6,
    "F": 7,
    "Si": 4,
    "P": 5,
    "S": 6,
    "Cl": 7,
    "Br": 7,
}


class _Table(NamedTuple):
    """What the file says of each atom."""

    charges: list[int]
    radicals: list[int]  # its codes
    bonds: list[tuple[int, int, int]]  # two atoms, counted from 1, and the order's code


def _version_2000(counts: Line, lines: list[Line], geometry: Geometry) -> _Table:
    count = counts.integer(counts.text[:3], "the atom count")
    # A line of the atom block is long; those of the bond block are short.
    block = list(
        takewhile(lambda line: len(line.text.rstrip()) > 31 and line.text[0] != "M", lines)
    )
    if len(block) != count:
        raise counts.error(f"the file announces {count} atoms, but has {len(block)}. Correct it.")
    codes = []
    for line in block:
        coordinates = [line.text[n : n + 10].strip() for n in (0, 10, 20)]
        atom = atom_at(line, line.text[31:34].strip(), coordinates)
        if heavier := line.integer(line.text[34:36].strip() or "0", "the mass difference"):
            atom = atom._replace(
                mass=str(round(elements.MASSES[elements.charge(atom.element)]) + heavier)
            )
        geometry.atoms.append(atom)
        codes.append(line.integer(line.text[36:39].strip() or "0", "the charge code"))
    fields = ([line.text[n : n + 3].strip() for n in (0, 3, 6)] for line in lines[count:])
    bonds = [
        (int(a), int(b), int(x)) for a, b, x in takewhile(lambda x: all(map(is_integer, x)), fields)
    ]
    charges, radicals, masses = (
        {
            line.integer(atom, "the atom"): line.integer(word, "the value")
            for line in lines
            if line.text.startswith(tag)
            for atom, word in zip(*[iter(line.text[9:].split())] * 2, strict=False)
        }
        for tag in ("M  CHG", "M  RAD", "M  ISO")
    )
    geometry.atoms = [
        x._replace(mass=str(masses.get(n, x.mass))) for n, x in enumerate(geometry.atoms, 1)
    ]
    if charges or radicals:  # these lines supersede the atom block
        numbers = range(1, count + 1)
        return _Table(
            [charges.get(n, 0) for n in numbers], [radicals.get(n, 0) for n in numbers], bonds
        )
    return _Table(
        [_CHARGE_CODES.get(x, 0) for x in codes], [2 * (x == _DOUBLET_CODE) for x in codes], bonds
    )


def _version_3000(counts: Line, lines: list[Line], geometry: Geometry) -> _Table:
    table, count, inside, pending, numbers = _Table([], [], []), -1, "", "", dict[str, int]()
    for line in lines:
        text, pending = pending + line.text[7:].rstrip(), ""
        words = text.split()
        if text.endswith("-"):
            pending = text[:-1]
        elif words[:1] == ["COUNTS"] and len(words) > 1:
            counts, count = line, line.integer(words[1], "the atom count")
            check_count(count, line.place)
        elif words[1:] in (["ATOM"], ["BOND"]):
            inside = words[1] * (words[0] == "BEGIN")
        elif inside == "ATOM":
            atom = atom_at(line, "".join(words[1:2]), words[2:])
            settings = dict(word.split("=", 1) for word in words if "=" in word)
            geometry.atoms.append(atom._replace(mass=settings.get("MASS", atom.mass)))
            numbers[words[0]] = len(geometry.atoms)
            table.charges.append(line.integer(settings.get("CHG", "0"), "the charge"))
            table.radicals.append(line.integer(settings.get("RAD", "0"), "the radical"))
        elif inside == "BOND" and len(words) > 3:
            ends = numbers.get(words[2], 0), numbers.get(words[3], 0)
            table.bonds.append((*ends, line.integer(words[1], "the bond order")))
    if count != len(geometry.atoms):
        raise counts.error(
            f"the atom count disagrees with the {len(geometry.atoms)} atoms. Correct it."
        )
    return table


def _with_implicit_hydrogens(atoms: list[Atom], table: _Table) -> list[str]:
    """The places of the atoms whose bonds fall short of their valence."""
    if not table.bonds and atoms:
        bonds = Bonds(atoms)
        return [
            x.place
            for n, x in enumerate(atoms)
            if bonds.lacks_hydrogen(n) and not table.charges[n] + table.radicals[n]
        ]
    orders = Counter[int]()
    for *ends, code in table.bonds:
        for end in ends:
            orders[end] += {2: 4, 3: 6, 4: 3}.get(code, 2)  # in halves, for aromatic bonds
    places = []
    for n, (atom, charge, radical) in enumerate(
        zip(atoms, table.charges, table.radicals, strict=True), 1
    ):
        if atom.element in _OUTER_ELECTRONS:
            electrons = _OUTER_ELECTRONS[atom.element] - charge
            valence = min(electrons, 8 - electrons) - {1: 2, 2: 1, 3: 2}.get(radical, 0)
            places += [atom.place] * (orders[n] + 2 <= 2 * valence)
    return places


def read_molfile(lines: list[Line]) -> Geometry:
    geometry = Geometry([])
    marked = [
        n
        for n, line in enumerate(lines[:8])
        if line.text.rstrip().upper().endswith(("V2000", "V3000"))
    ]
    first = marked[0] if marked else 3
    if len(lines) <= first:
        raise lines[-1].error("the file ends before its counts line. Check that it is whole.")
    end = next(
        (n for n, line in enumerate(lines) if line.text.startswith(("M  END", "$$$$"))), len(lines)
    )
    read = _version_3000 if "V3000" in lines[first].text.upper() else _version_2000
    table = read(lines[first], lines[first + 1 : end], geometry)
    geometry.charge, unpaired = sum(table.charges), sum(_UNPAIRED.get(x, 0) for x in table.radicals)
    geometry.multiplicity = unpaired + 1 if unpaired else None
    if any(line.text.startswith("M  END") for line in lines[end + 1 :]):
        geometry.notes.append(f"{lines[0].path} has several molecules; the first is used.")
    if lines[1].text[20:22] == "2D":
        geometry.warnings.append(
            "the file holds a 2D drawing, not a structure. Make 3D coordinates."
        )
    geometry.warnings += missing_hydrogens(_with_implicit_hydrogens(geometry.atoms, table))
    return geometry
