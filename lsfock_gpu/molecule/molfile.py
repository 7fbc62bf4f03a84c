"""MOL and SDF files, V2000 and V3000."""

from itertools import takewhile

from lsfock_gpu.molecule.geometry import Geometry, atom_at, check_count
from lsfock_gpu.molecule.text import Line

_CHARGE_CODES = {1: 3, 2: 2, 3: 1, 5: -1, 6: -2, 7: -3}
_DOUBLET_CODE = 4
_UNPAIRED = {2: 1, 3: 2}  # by radical code


def _version_2000(counts: Line, lines: list[Line], geometry: Geometry) -> tuple[int, int]:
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
        geometry.atoms.append(atom_at(line, line.text[31:34].strip(), coordinates))
        codes.append(line.integer(line.text[36:39].strip() or "0", "the charge code"))
    charges, radicals = (
        [
            line.integer(word, "the value")
            for line in lines
            if line.text.startswith(tag)
            for word in line.text[9:].split()[1::2]
        ]
        for tag in ("M  CHG", "M  RAD")
    )
    if charges or radicals:  # these lines supersede the atom block
        return sum(charges), sum(_UNPAIRED.get(code, 0) for code in radicals)
    return sum(_CHARGE_CODES.get(code, 0) for code in codes), codes.count(_DOUBLET_CODE)


def _version_3000(counts: Line, lines: list[Line], geometry: Geometry) -> tuple[int, int]:
    charge, unpaired, count, inside, pending = 0, 0, -1, False, ""
    for line in lines:
        text, pending = pending + line.text[7:].rstrip(), ""
        words = text.split()
        if text.endswith("-"):
            pending = text[:-1]
        elif words[:1] == ["COUNTS"] and len(words) > 1:
            counts, count = line, line.integer(words[1], "the atom count")
            check_count(count, line.place)
        elif words[1:] == ["ATOM"]:
            inside = words[0] == "BEGIN"
        elif inside:
            geometry.atoms.append(atom_at(line, "".join(words[1:2]), words[2:]))
            settings = dict(word.split("=", 1) for word in words if "=" in word)
            charge += line.integer(settings.get("CHG", "0"), "the charge")
            unpaired += _UNPAIRED.get(line.integer(settings.get("RAD", "0"), "the radical"), 0)
    if count != len(geometry.atoms):
        raise counts.error(
            f"the atom count disagrees with the {len(geometry.atoms)} atoms. Correct it."
        )
    return charge, unpaired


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
    geometry.charge, unpaired = read(lines[first], lines[first + 1 : end], geometry)
    geometry.multiplicity = unpaired + 1 if unpaired else None
    if any(line.text.startswith("M  END") for line in lines[end + 1 :]):
        geometry.notes.append(f"{lines[0].path} has several molecules; the first is used.")
    if lines[1].text[20:22] == "2D":
        geometry.warnings.append(
            "the file holds a 2D drawing, not a structure. Make 3D coordinates."
        )
    symbols = {atom.element for atom in geometry.atoms}
    if "C" in symbols and "H" not in symbols:
        geometry.warnings.append("the file has no hydrogens. Implicit ones are not added.")
    return geometry
