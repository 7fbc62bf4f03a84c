"""Orbitals and densities in files: guesses, output, and the density of an unfinished SCF."""

import hashlib
import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from pyscf import gto, scf

from lsfock_gpu.errors import DamageError, InputError, LsfockError
from lsfock_gpu.options import nearest
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.scf.guess import shaped_for
from lsfock_gpu.spelling import option
from lsfock_gpu.store import arrays
from lsfock_gpu.store.files import check_writable, replacing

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


def read_guess(mf: Any, guess: str) -> np.ndarray | None:
    """Set a named guess and return None, or return the density of a checkpoint file."""
    if guess.lower() in GUESSES:
        if guess.lower() == "vsap" and not isinstance(mf, scf.hf.KohnShamDFT):
            raise InputError("the guess vsap needs a functional. Use sap.")
        if guess.lower() in ("sap", "vsap") and not mf.mol.atom_charges().all():
            raise InputError(
                f"the guess {guess} does not work with ghost atoms. Use minao or atom."
            )
        mf.init_guess = guess.lower()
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
        if old.nao != mf.mol.nao or not gto.same_basis_set(old, mf.mol):
            orbitals = np.array(scf.addons.project_mo_nr2nr(old, list(orbitals), mf.mol))
        return shaped_for(
            mf, np.einsum("sik,sk,sjk->sij", orbitals, occupations, orbitals, optimize=True)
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


def write_output(path: Path, mf: Any, modes: str = "") -> None:
    """`modes` are further sections of a Molden file."""
    try:
        with replacing(path) as partial:
            if path.suffix.lower() == ".chk":
                scf.chkfile.dump_scf(
                    mf.mol, str(partial), mf.e_tot, mf.mo_energy, mf.mo_coeff, mf.mo_occ
                )
            else:
                from pyscf.tools import molden

                molden.from_scf(mf, str(partial))
                # Other programs know a ghost by its element's symbol and a charge of 0.
                text = partial.read_text()
                text = re.sub(r"(?m)^GHOST-(\w+)", lambda x: x[1].capitalize(), text)
                partial.write_text(text + modes)
    except OSError as error:
        raise LsfockError(
            f"cannot write {path}: {error}. Free some space, or name another."
        ) from error


class LastDensity:
    """Kept in the store while an SCF is unfinished, for a run that solves the very same problem."""

    def __init__(self, folder: Path, mf: Any, method: str, reporter: Reporter) -> None:
        mol, self._reporter = mf.mol, reporter
        problem = (
            method,
            mol.charge,
            mol.spin,
            mol.atom_charges().tolist(),
            sorted(mol._ecp.items()),
        )
        self._problem = hashlib.sha256(repr(problem).encode()).hexdigest()[:16]
        self.path = folder / f"lsfock-density-{self._problem}.arrays"
        self._shape = shaped_for(mf, np.zeros((2, mol.nao, mol.nao), bool)).shape

    def exists(self) -> bool:
        return os.path.exists(self.path)

    def read(self) -> np.ndarray | None:
        if not self.exists():
            return None
        try:
            dm = arrays.read_arrays(self.path).get(self._problem)
            if (
                dm is None
                or (dm.shape, dm.dtype) != (self._shape, float)
                or not np.isfinite(dm).all()
            ):
                raise DamageError(f"{self.path.name} is for another calculation")
        except DamageError as error:
            self._reporter.warn(f"the kept density is damaged ({error}). Starting from the guess.")
            return None
        self._reporter.note("Resuming from the last density of an unfinished SCF in the store.")
        return dm

    def write(self, dm: np.ndarray) -> None:
        with suppress(OSError), replacing(self.path) as partial:
            partial.write_bytes(arrays.to_bytes({self._problem: np.asarray(dm)}, compress=False))

    def remove(self) -> None:
        with suppress(OSError):
            self.path.unlink()
