"""Fixed charges around a molecule, and their files: ORCA's, the same without its count, and PQR."""

import hashlib
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data import nist
from scipy.spatial import KDTree

from lsfock_gpu.errors import InputError
from lsfock_gpu.molecule.text import Line, is_integer, read_lines
from lsfock_gpu.spelling import option

MOST_CHARGES = 2_000_000
_LARGEST, _FARTHEST = 1e6, 1e7  # e and Å; large charges far away stand for a field
_NEAREST, CLOSE = 0.1, 0.7  # Å from a nucleus: on it, and nearer than any bond is long
_RUN_TOGETHER = re.compile(r"(?<=\.\d\d\d)(?=-|\d{4}\.)")  # PQR's coordinates, in PDB's columns


@dataclass(frozen=True, eq=False)
class PointCharges:
    """In atomic units. A charge may be a Gaussian, whose spread is 1 / exponent."""

    positions: np.ndarray
    values: np.ndarray
    spreads: np.ndarray | float = 0.0

    def __len__(self) -> int:
        return len(self.values)

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.positions, self.values, np.broadcast_to(self.spreads, len(self))

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(np.column_stack(self.arrays).round(9).tobytes()).hexdigest()[:16]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.positions, balanced_tree=False)

    def nearest(self, mol: gto.Mole) -> tuple[float, int, int]:
        """The least distance in Å between a nucleus and a nonzero charge, and their numbers."""
        real = np.flatnonzero(mol.atom_charges()).tolist()
        near = self._tree.query_ball_point(mol.atom_coords()[real], 2.0)
        pairs = [(a, n) for a, own in zip(real, near, strict=True) for n in own if self.values[n]]
        gaps = (
            (float(np.linalg.norm(mol.atom_coord(a) - self.positions[n])) * nist.BOHR, a + 1, n + 1)
            for a, n in pairs
        )
        return min(gaps, default=(np.inf, 0, 0))

    def keep_off(self, mol: gto.Mole) -> None:
        distance, atom, charge = self.nearest(mol)
        if distance < _NEAREST:
            raise InputError(
                f"point charge {charge} sits on atom {atom} ({mol.atom_symbol(atom - 1)}), "
                f"{distance:.3f} Å away. Take the molecule's own atoms out of the charges, or set "
                "their charges to 0."
            )


def checked(rows: np.ndarray, error: Callable[[int, str], InputError]) -> PointCharges:
    """From [charge, (q, x, y, z)] in Å. `error` names a row by its number."""
    limits = np.array([_LARGEST, *[_FARTHEST] * 3])
    for row, column in np.argwhere(~(np.abs(rows) <= limits))[:1]:
        what = "coordinate" if column else "charge"
        raise error(int(row), f"the {what} {rows[row, column]:g} is out of range. Correct it.")
    return PointCharges(rows[:, 1:] / nist.BOHR, rows[:, 0].copy())


def _from_rows(given: Any, name: str) -> PointCharges | None:
    """From a script's [charge, (q, x, y, z)] in Å."""
    try:
        rows = np.array(given, float)
    except (TypeError, ValueError):
        rows = np.zeros(1)
    if not rows.size:
        return None
    if rows.shape[1:] != (4,):
        raise InputError(f"{name} must be a file's name, or rows of q, x, y and z. Correct it.")
    return checked(rows, lambda n, cause: InputError(f"row {n + 1} of {name}: {cause}"))


def from_lines(
    lines: Sequence[Line], words: Sequence[Sequence[str]], order: str = "qxyz", scale: float = 1.0
) -> PointCharges:
    """Each line's four words are in this `order`. `scale` turns their lengths into Å."""
    if len(lines) > MOST_CHARGES:
        raise lines[MOST_CHARGES].error(
            f"there are more than {MOST_CHARGES:,} point charges. Leave out the most distant."
        )
    for line, own in zip(lines, words, strict=True):
        if len(own) != 4:
            raise line.error(f"expected a point charge as '{' '.join(order)}'. Correct the line.")
    try:
        rows = np.array(words, float)
    except ValueError:  # Fortran's exponents, or a fault
        names = ["the charge" if x == "q" else f"the {x} coordinate" for x in order]
        rows = np.array([[*map(x.real, own, names)] for x, own in zip(lines, words, strict=True)])
    rows = rows[:, [order.index(x) for x in "qxyz"]] * [1, scale, scale, scale]
    return checked(rows, lambda n, cause: lines[n].error(cause))


def _read_pqr(lines: list[Line]) -> PointCharges:
    """A record ends in x, y, z, the charge and a radius, and perhaps an element."""
    end = next((n for n, line in enumerate(lines) if line.text.startswith("ENDMDL")), None)
    atoms, words = [x for x in lines[:end] if x.text.startswith(("ATOM", "HETATM"))], []
    for line in atoms:
        own = _RUN_TOGETHER.sub(" ", line.text[:500]).split()
        own = own[: -1 - own[-1].isalpha()][-4:]
        if len(own) < 4 or not all("." in x for x in own):
            raise line.error(
                "expected x, y, z, a charge and a radius at its end. Correct the line."
            )
        words.append(own)
    return from_lines(atoms, words, "xyzq")


def read_point_charges(path: Path) -> PointCharges | None:
    """None for a count of 0."""
    lines = read_lines(path)
    if any(line.text.startswith(("ATOM", "HETATM")) for line in lines):
        if ".pqr" not in path.name.lower():
            raise InputError(
                f"{path} looks like a PDB file, which has no charges. Make a PQR file, as with "
                "pdb2pqr, and end its name in .pqr."
            )
        return _read_pqr(lines)
    split = ((x, x.text.partition("#")[0].replace(",", " ").split()) for x in lines)
    rows = [(line, words) for line, words in split if words]
    if not rows:
        raise InputError(f"{path} has no point charges. Check that it was saved.")
    if len(rows[0][1]) == 1 and is_integer(rows[0][1][0]):
        (head, (count,)), *rows = rows
        if int(count) != len(rows):
            raise head.error(
                f"the count is {int(count):,}, but {len(rows):,} lines follow. Correct it, or "
                "check that the file is whole."
            )
    return from_lines([x for x, _ in rows], [x for _, x in rows]) if rows else None


def joined(*parts: PointCharges | None) -> PointCharges | None:
    if not (given := [x.arrays for x in parts if x]):
        return None
    return PointCharges(*map(np.concatenate, zip(*given, strict=True)))


def named_charges(given: Any) -> PointCharges | None:
    """From a file, a list of files, or rows."""
    items = given if isinstance(given, list | tuple) else [given]
    if all(isinstance(x, str | os.PathLike) for x in items):
        return joined(*(read_point_charges(Path(x)) for x in items))
    return _from_rows(given, option("point_charges"))


def charges_around(mol: gto.Mole) -> PointCharges | None:
    return getattr(mol, "point_charges", None)
