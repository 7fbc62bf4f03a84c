"""A molecule as an XYZ frame that reads back with its charge and multiplicity."""

from pyscf import gto
from pyscf.data import nist


def element_of(mol: gto.Mole, atom: int) -> str:
    """A ghost's too."""
    return mol.atom_pure_symbol(atom).removeprefix("GHOST-").removeprefix("X-").capitalize()


def atoms_of(mol: gto.Mole) -> list[tuple[str, float, float, float]]:
    """Labels as our readers take them, and positions in ångström."""
    ghosts = ["ghost-" * gto.is_ghost_atom(mol.atom_symbol(atom)) for atom in range(mol.natm)]
    positions = (mol.atom_coords() * nist.BOHR).tolist()
    return [(ghosts[n] + element_of(mol, n), x, y, z) for n, (x, y, z) in enumerate(positions)]


def xyz_frame(mol: gto.Mole, energy: float, more: str = "") -> str:
    """Other readers would take a plain `energy` for electronvolts."""
    title = f"charge={mol.charge} multiplicity={mol.spin + 1} unit=angstrom "
    title += f"isotopes={isotopes} " if (isotopes := getattr(mol, "isotopes", None)) else ""
    title += f"energy_hartree={energy:.10f}{more}"
    rows = (f"{label:2} {x:17.10f} {y:17.10f} {z:17.10f}" for label, x, y, z in atoms_of(mol))
    return "\n".join([str(mol.natm), title, *rows, ""])
