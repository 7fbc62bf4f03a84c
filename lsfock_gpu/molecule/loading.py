"""From what a user names to a PySCF molecule."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from pyscf import gto
from pyscf.data import elements

from lsfock_gpu.errors import InputError
from lsfock_gpu.molecule import builtin
from lsfock_gpu.molecule.basis import lacks_core, load_basis, load_ecp
from lsfock_gpu.molecule.gaussian import read_gaussian
from lsfock_gpu.molecule.geometry import Geometry, check
from lsfock_gpu.molecule.molfile import read_molfile
from lsfock_gpu.molecule.text import Line, read_lines
from lsfock_gpu.molecule.xyz import read_xyz
from lsfock_gpu.runtime.reporting import Reporter

_FORMATS = {
    ".xyz": "xyz",
    ".extxyz": "xyz",
    ".pdb": "pdb",
    ".ent": "pdb",
    ".cif": "cif",
    ".mmcif": "cif",
    ".mol": "mol",
    ".sdf": "mol",
    ".gjf": "gaussian",
    ".com": "gaussian",
}
_SIGNS = (
    ("mol", r"V[23]000\s*$"),
    ("cif", r"^_atom_site\.|^data_\S"),
    ("pdb", r"^(ATOM  |HETATM|CRYST1|HEADER )"),
    ("gaussian", r"^(%\w+=|#[pnt]?\s*\S+/\S+)"),
)


@dataclass(frozen=True)
class Specification:
    molecule: str
    basis: str = "6-31g"
    cartesian: bool = False
    ecp: str | None = None
    charge: int | None = None
    multiplicity: int | None = None
    unit: str | None = None


def _format(path: Path, lines: list[Line]) -> str:
    start = "\n".join(line.text[:200] for line in lines[:200])
    sniffed = (name for name, sign in _SIGNS if re.search(sign, start, re.M | re.I))
    return _FORMATS.get(path.suffix.lower()) or next(sniffed, "xyz")


def read_geometry(name: str, unit: str | None = None) -> Geometry:
    if builtin.PATTERN.fullmatch(name) and not os.path.exists(name):
        kind, geometry = "built-in", builtin.builtin(name)
    elif not os.path.exists(name):
        raise InputError(f"there is no file {name}. Check the path, or use one of {builtin.NAMES}.")
    else:
        lines = read_lines(Path(name))
        if (kind := _format(Path(name), lines)) in ("pdb", "cif"):
            from lsfock_gpu.molecule import biomolecules  # only these need gemmi

            geometry = (biomolecules.read_pdb if kind == "pdb" else biomolecules.read_mmcif)(lines)
        else:
            readers = {"xyz": read_xyz, "mol": read_molfile, "gaussian": read_gaussian}
            geometry = readers[kind](lines)
    if kind == "xyz":
        geometry.in_bohr = unit == "bohr"
    elif unit == "bohr" and not geometry.in_bohr:
        raise InputError(f"--unit applies to XYZ files, and {name} is in ångström. Leave it out.")
    check(geometry, name)
    return geometry


def _charge_and_spin(wanted: Specification, geometry: Geometry, protons: int) -> tuple[int, int]:
    charge = next(x for x in (wanted.charge, geometry.charge, 0) if x is not None)
    multiplicity = wanted.multiplicity
    if multiplicity is None and charge == (geometry.charge or 0):
        multiplicity = geometry.multiplicity
    electrons = protons - charge
    if electrons < 1:
        raise InputError(f"charge {charge} leaves no electrons. Use a --charge below {protons}.")
    spin = electrons % 2 if multiplicity is None else multiplicity - 1
    if not 0 <= spin <= electrons or (electrons - spin) % 2:
        raise InputError(
            f"multiplicity {multiplicity} is impossible with {electrons} electrons (charge "
            f"{charge}). Use an {'even' if electrons % 2 else 'odd'} --multiplicity up to "
            f"{electrons + 1}, or another --charge."
        )
    return charge, spin


def load_molecule(wanted: Specification, reporter: Reporter) -> gto.Mole:
    geometry = read_geometry(wanted.molecule, wanted.unit)
    for note in geometry.notes:
        reporter.note(note)
    for warning in geometry.warnings:
        reporter.warn(warning)

    real = [atom.element for atom in geometry.atoms if not atom.ghost]
    basis, ecp = load_basis(wanted.basis, sorted({atom.element for atom in geometry.atoms}))
    if wanted.ecp is not None:
        ecp = {} if wanted.ecp.lower() == "none" else load_ecp(wanted.ecp, sorted(set(real)))
        if not ecp and wanted.ecp.lower() != "none":
            reporter.warn(f"{wanted.ecp} has no core potential for any of these elements.")
    ecp = {element: potential for element, potential in ecp.items() if element in real}
    if ecp:
        cores = ", ".join(f"{element} ({core} electrons)" for element, (core, _) in ecp.items())
        reporter.note(f"Core potential (ECP) from {wanted.ecp or wanted.basis}: {cores}.")
    if bare := [x for x in sorted(set(real) - ecp.keys()) if lacks_core(x, basis[x])]:
        reporter.warn(f"the basis has no core functions for {', '.join(bare)}. Does it need --ecp?")

    protons = sum(elements.charge(x) - (ecp[x][0] if x in ecp else 0) for x in real)
    charge, spin = _charge_and_spin(wanted, geometry, protons)
    mol = gto.Mole(
        atom=[("ghost-" * atom.ghost + atom.element, atom.position) for atom in geometry.atoms],
        unit="bohr" if geometry.in_bohr else "angstrom",
        basis=basis
        | {f"ghost-{atom.element}": basis[atom.element] for atom in geometry.atoms if atom.ghost},
        ecp=ecp,
        cart=wanted.cartesian,
        charge=charge,
        spin=spin,
        verbose=0,
    )
    mol.build(dump_input=False, parse_arg=False)
    mol.basis_name = (
        os.path.basename(wanted.basis) if os.path.isfile(wanted.basis) else wanted.basis.lower()
    )
    if max(mol.nelec) > mol.nao:
        raise InputError(
            f"{max(mol.nelec)} electrons of one spin do not fit in {mol.nao} basis functions. "
            "Check --charge, --multiplicity and --ecp, or use a larger basis."
        )
    return mol
