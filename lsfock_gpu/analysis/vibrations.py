"""Harmonic frequencies, normal modes and infrared intensities."""

import re
from typing import NamedTuple

import numpy as np
import scipy.linalg
from pyscf.data import elements, nist

from lsfock_gpu.analysis.record import HessianRecord
from lsfock_gpu.analysis.symmetry import principal_moments, rigid_motions, rotation_axes
from lsfock_gpu.errors import InputError
from lsfock_gpu.molecule.text import quoted
from lsfock_gpu.spelling import option

_KM_PER_MOL = 974.8801  # for a dipole derivative of one e / sqrt(u)
_WAVENUMBER = nist.HARTREE2WAVENUMBER / np.sqrt(nist.AMU2AU)
NOISE = 15.0  # cm^-1: an imaginary frequency below this may be the grid's or the convergence's
_FASTEST_ROTOR = 200.0  # cm^-1: about so light an axis, not even one quantum is thermal


class Vibrations(NamedTuple):
    frequencies: np.ndarray  # cm^-1, ascending; imaginary ones are negative
    intensities: np.ndarray  # km/mol
    modes: np.ndarray  # [mode, atom, axis]: displacements of length 1; ghosts stay
    rotations: int  # 0 for an atom or an embedded molecule, 2 if linear, else 3
    is_nearly_linear: bool

    @property
    def imaginary(self) -> int:
        return int((self.frequencies < -NOISE).sum())

    @property
    def kind(self) -> str:
        """Of a stationary point."""
        return ("minimum", "transition state", "saddle")[min(self.imaginary, 2)]


def merged_isotopes(of_input: str | None, given: str | None) -> str | None:
    """Those that are `given` replace the input's for their atoms."""
    if not of_input or given is None:
        return given if given is not None else of_input
    named = {item.partition(":")[0].strip().lstrip("0") for item in given.split(",")}
    return ",".join([*(x for x in of_input.split(",") if x.partition(":")[0] not in named), given])


def masses_of(atoms: list[str], isotopes: str | None) -> np.ndarray:
    """In u. Each element's commonest isotope, but for those in text such as 2:2,3:2.014."""
    symbols = [label.removeprefix("ghost-") for label in atoms]
    masses = np.array([elements.COMMON_ISOTOPE_MASSES[elements.charge(x)] for x in symbols])
    named: set[int] = set()
    for item in isotopes.split(",") if isotopes is not None else ():
        if not (match := re.fullmatch(r"\s*(\d{1,6})\s*:\s*(\d{1,3}(?:\.\d*)?)\s*", item, re.A)):
            raise InputError(
                f"{option('isotopes')} takes an atom and its mass number, as in 2:2,3:2, "
                f"not {quoted(item)}."
            )
        atom, number = int(match[1]) - 1, round(float(match[2]))
        if not 0 <= atom < len(atoms) or atoms[atom] != symbols[atom] or atom in named:
            cause = "twice" if atom in named else "and there is no such real atom"
            raise InputError(
                f"{option('isotopes')} names atom {atom + 1} {cause}. Count from 1 to {len(atoms)}."
            )
        import periodictable

        element = periodictable.elements.symbol(symbols[atom])
        if number not in element.isotopes:
            raise InputError(
                f"atom {atom + 1} is {symbols[atom]}, which has no isotope {number}. Give "
                f"{option('isotopes')} a mass number from {element.isotopes[0]} to "
                f"{element.isotopes[-1]}."
            )
        masses[atom] = float(match[2]) if float(match[2]) % 1 else element[number].mass
        named.add(atom)
    return masses


def vibrations_of(record: HessianRecord, masses: np.ndarray) -> Vibrations:
    """A nearly linear molecule keeps both its bends, unless the second is only a free rotation."""
    if record.embedded:
        return _vibrations(record, masses, np.zeros((0, 3)), False)
    positions = record.positions[record.real]
    moments, axes = principal_moments(positions, masses[record.real] * nist.AMU2AU)
    usual = _vibrations(record, masses, rotation_axes(positions), False)
    if usual.rotations < 3 or nist.HARTREE2WAVENUMBER / (2 * moments[0]) < _FASTEST_ROTOR:
        return usual
    linear = _vibrations(record, masses, axes[1:], True)
    return (
        linear
        if np.abs(linear.frequencies).min() > NOISE
        else usual._replace(is_nearly_linear=True)
    )


def _vibrations(
    record: HessianRecord, masses: np.ndarray, axes: np.ndarray, is_nearly_linear: bool
) -> Vibrations:
    real = record.real
    roots = np.repeat(np.sqrt(masses[real]), 3)
    hessian = record.hessian[real][:, :, real].reshape(len(roots), -1) / np.outer(roots, roots)
    rigid = rigid_motions(record.positions[real], masses[real], axes)
    internal = np.eye(len(roots)) if record.embedded else scipy.linalg.null_space(rigid)
    curvatures, mixes = np.linalg.eigh(internal.T @ ((hessian + hessian.T) / 2) @ internal)
    moves = (internal @ mixes).T / roots
    moves *= np.sign(moves[np.arange(len(moves)), np.abs(moves).round(6).argmax(1)])[:, None]
    modes = np.zeros((len(moves), len(masses), 3))
    modes[:, real] = (moves / np.linalg.norm(moves, axis=1)[:, None]).reshape(-1, len(real), 3)
    dipoles = moves @ record.dipole_derivatives[real].reshape(-1, 3)
    frequencies = np.sign(curvatures) * np.sqrt(np.abs(curvatures)) * _WAVENUMBER
    return Vibrations(
        frequencies, _KM_PER_MOL * (dipoles**2).sum(1), modes, len(axes), is_nearly_linear
    )


def moving_atoms(mode: np.ndarray, atoms: list[str]) -> str:
    """Those that move most, as in "H3 (62%), C1 (30%)"."""
    shares = (mode**2).sum(1)
    order = np.argsort(-shares.round(3), kind="stable")[:6]
    return ", ".join(
        f"{atoms[n]}{n + 1} ({shares[n]:.0%})"
        for n in order
        if shares[n] >= min(0.03, shares.max())
    )


def molden_sections(record: HessianRecord, found: Vibrations) -> str:
    def rows(vectors: np.ndarray) -> list[str]:
        return [" ".join(f"{x:14.8f}" for x in vector) for vector in vectors]

    symbols = [label.removeprefix("ghost-") for label in record.atoms]
    lines = ["[FREQ]", *(f"{x:.4f}" for x in found.frequencies), "[FR-COORD]"]
    lines += [f"{x:2} {row}" for x, row in zip(symbols, rows(record.positions), strict=True)]
    lines.append("[FR-NORM-COORD]")
    for n, mode in enumerate(found.modes, 1):
        lines += [f"vibration {n}", *rows(mode)]
    return "\n".join([*lines, "[INT]", *(f"{x:.4f}" for x in found.intensities), ""])
