"""Basis sets and core potentials in NWChem's format, as the lists that PySCF takes."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lsfock_gpu.errors import InputError
from lsfock_gpu.molecule.geometry import element_at
from lsfock_gpu.molecule.text import Line, quoted, read_lines

_MOMENTA = {letter: n for n, letter in enumerate("spdfghik")}
_HIGHEST_POWER = 6  # of r in a core potential


@dataclass
class BasisFile:
    basis: dict[str, list[Any]] = field(default_factory=dict)
    ecp: dict[str, list[Any]] = field(default_factory=dict)
    cartesian: bool = False
    associated_ecp: str | None = None  # the library's potentials that go with it


def _numbers(line: Line) -> list[float]:
    return [line.real(word, "the entry") for word in line.text.replace(",", " ").split()]


def _check_exponent(line: Line, exponent: float) -> None:
    if not 1e-8 < exponent < 1e12:
        raise line.error(f"the exponent {exponent:g} is not between 1e-8 and 1e12. Correct it.")


def _shells(head: Line, letters: str, rows: list[Line]) -> list[list[Any]]:
    letters = "sp" if letters == "l" else letters
    if not set(letters) <= _MOMENTA.keys():
        raise head.error(f"{quoted(letters.upper())} is not a shell type such as S, P or SP.")
    if not rows:
        raise head.error("this shell has no exponents. Add them, or remove it.")
    table = [_numbers(row) for row in rows]
    columns = 1 + len(letters) if len(letters) > 1 else max(len(table[0]), 2)
    for row, numbers in zip(rows, table, strict=True):
        if len(numbers) != columns:
            raise row.error(
                f"expected an exponent and {columns - 1} coefficient(s). Correct the line."
            )
        _check_exponent(row, numbers[0])
    if not all(1e-50 < max(map(abs, column)) < 1e50 for column in zip(*table, strict=True)):
        raise head.error("a contraction of this shell is all zero or out of range. Correct it.")
    if len(letters) == 1:
        return [[_MOMENTA[letters], *table]]
    return [[_MOMENTA[x], *([row[0], row[n]] for row in table)] for n, x in enumerate(letters, 1)]


def _channel(head: Line, letter: str, rows: list[Line]) -> list[Any]:
    if letter != "ul" and letter not in _MOMENTA:
        raise head.error(f"{quoted(letter)} is not a channel such as ul, S or P.")
    terms: list[list[list[float]]] = [[] for _ in range(_HIGHEST_POWER + 1)]
    for row in rows:
        power, *numbers = _numbers(row)
        if power not in range(_HIGHEST_POWER + 1) or len(numbers) not in (2, 3):
            raise row.error("expected a power of r from 0 to 6, an exponent and a coefficient.")
        if numbers[1]:
            _check_exponent(row, numbers[0])
            terms[int(power)].append(numbers[:2])
    return [_MOMENTA.get(letter, -1), terms]


def _from_gaussian94(lines: list[Line]) -> list[Line]:
    from basis_set_exchange import readers, writers  # slow to load, and seldom needed

    path, texts = lines[0].path, [line.text.split("!")[0].strip() for line in lines]
    texts = [text for text in texts if text and text.lower() not in ("spherical", "cartesian")]
    try:
        basis = readers.read_formatted_basis_str(
            "\n".join(texts[texts[0] == "****" :]), "gaussian94"
        )
        converted = writers.write_formatted_basis_str(basis, "nwchem")
    except Exception as error:  # the library has many kinds
        raise InputError(
            f"{path} is not a valid Gaussian94 basis file: {str(error)[:200]}. Correct it."
        ) from error
    cartesian = any(
        line.text.strip().lower() == "cartesian" for line in lines
    )  # as in Psi4's files
    return as_lines(
        converted.replace("CARTESIAN", "").replace("SPHERICAL", "CARTESIAN" * cartesian),
        f"{path} (as NWChem's)",
    )


def as_lines(text: str, name: str) -> list[Line]:
    return [Line(Path(name), n, line) for n, line in enumerate(text.splitlines(), 1)]


def read_basis_file(path: Path) -> BasisFile:
    """In NWChem's format or in Gaussian94's."""
    lines = read_lines(path)
    first = next((x.text.split() for x in lines if x.text.strip()[:1] not in ("", "!", "#")), [""])
    gaussian = any(line.text.strip() == "****" for line in lines) or first[1:] == ["0"]
    return parse_basis(_from_gaussian94(lines) if gaussian else lines)


def parse_basis(lines: list[Line]) -> BasisFile:
    groups: list[tuple[Line, list[Line]]] = []
    result, section = BasisFile(), "basis"
    for line in lines:
        line = line._replace(text=line.text.split("#")[0].strip())
        words = line.text.split()
        if words and words[0].lower() == "associated_ecp":
            result.associated_ecp = " ".join(words[1:]).strip('"')
            continue
        # A heading is a keyword, or an element and a word. Anything else must be numbers.
        keyword = bool(words) and words[0].lower() in ("basis", "ecp", "so", "end")
        if keyword or (len(words) > 1 and words[0][0].isalpha() and words[1].isalpha()):
            groups.append((line, []))
        elif words and groups:
            groups[-1][1].append(line)
        elif words:
            raise line.error(
                "expected a heading such as 'C S'. Use NWChem's or Gaussian94's format."
            )

    unsized: dict[str, Line | None] = {}
    for head, rows in groups:
        first, *rest = head.text.lower().split()
        if first in ("basis", "ecp", "so", "end"):
            fitting = first == "basis" and any(
                x in head.text.lower() for x in ('"cd ', '"xc ', '"ri-')
            )
            section = "so" if fitting else "basis" if first == "end" else first
            result.cartesian |= first == section == "basis" and "cartesian" in rest
            for row in rows:
                raise row.error("expected a heading such as 'C S' before the numbers.")
        elif section != "so":
            element = element_at(head, first)[0]
            if rest[0] == "nelec":
                count = head.integer("".join(rest[1:2]), "the number of core electrons")
                if count < 0 or count % 2:
                    raise head.error("the number of core electrons must be even. Correct it.")
                result.ecp.setdefault(element, [0, []])[0], section = count, "ecp"
                unsized[element] = None
            elif section == "ecp":
                result.ecp.setdefault(element, [0, []])[1].append(_channel(head, rest[0], rows))
                unsized.setdefault(element, head)
            else:
                result.basis.setdefault(element, []).extend(_shells(head, rest[0], rows))
    for head in filter(None, unsized.values()):
        raise head.error("this core potential lacks its 'nelec' line. Add it.")
    for shells in (*result.basis.values(), *(channels for _, channels in result.ecp.values())):
        shells.sort(key=lambda shell: shell[0])
    return result
