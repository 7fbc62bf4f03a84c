"""Orbitals in files: guesses and output."""

import json
import os
import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from pyscf import gto, scf

from lsfock_gpu.errors import InputError, LsfockError
from lsfock_gpu.options import nearest
from lsfock_gpu.scf.solution import Solution
from lsfock_gpu.spelling import option
from lsfock_gpu.store.files import check_writable, replacing
from lsfock_gpu.terms.hamiltonian import Spin

GUESSES = "minao", "atom", "huckel", "mod_huckel", "hcore", "1e", "sap", "vsap"


def _checkpoint_molecule(text: bytes) -> gto.Mole:
    """Rebuilt from its numbers: PySCF's own loader evaluates text from the file."""
    record = json.loads(text)
    basis: dict[str, Any] = {
        symbol: [
            [x if isinstance(x, int) else [float(y) for y in x] for x in shell] for shell in shells
        ]
        for symbol, shells in record["_basis"].items()
    }
    if not all(0 <= shell[0] < 8 for shells in basis.values() for shell in shells):
        raise ValueError("angular momentum out of range")
    atoms = [(str(symbol), [float(x) for x in position]) for symbol, position in record["_atom"]]
    return gto.M(
        atom=atoms, basis=basis, unit="bohr", cart=bool(record.get("cart")), spin=None, verbose=0
    )


def named_guess(guess: str | None, mol: gto.Mole, has_functional: bool) -> str | None:
    """PySCF's name, unless the guess is a file."""
    if (name := (guess or "").lower()) not in GUESSES:
        return None
    if name == "vsap" and not has_functional:
        raise InputError("the guess vsap needs a functional. Use sap.")
    if name in ("sap", "vsap") and not mol.atom_charges().all():
        raise InputError(f"the guess {guess} does not work with ghost atoms. Use minao or atom.")
    return name


def read_guess(guess: str | None, mol: gto.Mole, spin: Spin) -> np.ndarray | None:
    """The densities of a checkpoint file, if the guess is one."""
    if not guess or guess.lower() in GUESSES:
        return None
    if not os.path.isfile(guess):
        raise InputError(
            f"{option('guess')} {guess!r} is neither a file nor one of "
            f"{', '.join(GUESSES)}.{nearest(guess, GUESSES)}"
        )
    try:
        with h5py.File(guess, "r") as file:
            old = _checkpoint_molecule(file["mol"][()])
            orbitals, occupations = (
                np.array(file["scf"][x], float) for x in ("mo_coeff", "mo_occ")
            )
        if orbitals.ndim == 2:
            alpha = np.minimum(occupations, 1)
            orbitals, occupations = np.array([orbitals] * 2), np.array([alpha, occupations - alpha])
        if orbitals.shape[:2] != (2, old.nao) or not np.isfinite(orbitals).all():
            raise ValueError("its orbitals do not fit its molecule")
        if old.nao != mol.nao or not gto.same_basis_set(old, mol):
            orbitals = np.array(scf.addons.project_mo_nr2nr(old, list(orbitals), mol))
        return spin.densities(
            np.einsum("sik,sk,sjk->sij", orbitals, occupations, orbitals, optimize=True)
        )
    except Exception as error:  # h5py, json and PySCF each have their own
        raise InputError(
            f"{guess} is not a PySCF checkpoint with real orbitals ({error}). "
            f"Name a .chk file from {option('output')}."
        ) from error


def check_output(path: Path, mol: gto.Mole) -> None:
    """Before the work, so that none is lost."""
    if path.suffix.lower() not in (".molden", ".chk"):
        raise InputError(f"{option('output')} {path} must end in .molden or .chk.")
    if path.suffix.lower() == ".molden" and mol._bas[:, gto.ANG_OF].max() > 4:
        raise InputError("the Molden format has no functions above g. Use a .chk file.")
    check_writable(path)


def write_output(path: Path, solution: Solution, modes: str = "") -> None:
    """`modes` are further sections of a Molden file."""
    try:
        with replacing(path) as partial:
            if path.suffix.lower() == ".chk":
                given = solution.energy, *solution.orbitals.as_in_pyscf()
                vars(alone := solution.mol.copy(deep=False)).pop("point_charges", None)
                scf.chkfile.dump_scf(alone, str(partial), *given)
            else:
                from pyscf.tools import molden

                with partial.open("w") as file:
                    molden.header(solution.mol, file)
                    for spin, (levels, own, numbers) in zip(
                        ("Alpha", "Beta"), zip(*solution.orbitals, strict=True), strict=False
                    ):
                        molden.orbital_coeff(solution.mol, file, own, spin, ene=levels, occ=numbers)
                # Other programs know a ghost by its element's symbol and a charge of 0.
                text = partial.read_text()
                text = re.sub(r"(?m)^GHOST-(\w+)", lambda x: x[1].capitalize(), text)
                partial.write_text(text + modes)
    except OSError as error:
        raise LsfockError(
            f"cannot write {path}: {error}. Free some space, or name another."
        ) from error
