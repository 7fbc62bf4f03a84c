"""What a store keeps of an unfinished SCF: its last densities, and a large molecule's anchor."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

import numpy as np
from pyscf import gto

from lsfock_gpu.errors import DamageError
from lsfock_gpu.fock.accuracy import is_large
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.scf.solution import State
from lsfock_gpu.store import arrays
from lsfock_gpu.store.files import replacing
from lsfock_gpu.terms.hamiltonian import Spin
from lsfock_gpu.terms.repulsion import Anchor


def _key(problem: object) -> str:
    return hashlib.sha256(repr(problem).encode()).hexdigest()[:16]


class UnfinishedScf:
    """For a run that solves the very same problem."""

    def __init__(
        self, folder: Path, mol: gto.Mole, spin: Spin, method: str, reporter: Reporter
    ) -> None:
        problem = (
            method,
            mol.charge,
            mol.spin,
            mol.atom_charges().tolist(),
            sorted(mol._ecp.items()),
        )
        self._reporter, self._problem, self._keeps_anchor = reporter, _key(problem), is_large(mol)
        self._density, self._anchor = (
            folder / f"lsfock-density-{key}.arrays"
            for key in (self._problem, _key((problem, "anchor")))
        )
        self._shape = (2, mol.nao, mol.nao)[spin is Spin.CLOSED :]
        self._written = b""  # a row of the anchor that is in its file

    def _read(
        self, path: Path, shapes: dict[str, tuple[int, ...]], what: str, remedy: str
    ) -> list[np.ndarray]:
        if not os.path.exists(path):
            return []
        try:
            found = arrays.read_arrays(path)
            for name, shape in shapes.items():
                own = found.get(name)
                if (
                    own is None
                    or (own.shape, own.dtype) != (shape, float)
                    or not np.isfinite(own).all()
                ):
                    raise DamageError(f"{path.name} is for another calculation")
        except DamageError as error:
            self._reporter.warn(f"the kept {what} is damaged ({error}). {remedy}.")
            return []
        return [found[name] for name in shapes]

    def densities(self) -> np.ndarray | None:
        shapes = {self._problem: self._shape}
        for dm in self._read(self._density, shapes, "density", "Starting from the guess"):
            self._reporter.note("Resuming from the last density of an unfinished SCF in the store.")
            return dm.reshape(-1, *dm.shape[-2:])
        return None

    def anchor(self, threshold: float) -> Anchor | None:
        """If it is as exact as this threshold asks."""
        matrix = self._shape[-2:]
        spins = (*(self._shape[:-2] or [1]), *matrix)
        shapes = {"densities": spins, "coulomb": (1, *matrix), "exchange": spins, "numbers": (3,)}
        if not (found := self._read(self._anchor, shapes, "anchor", "It is made again")):
            return None
        dms, j, k, (noise, calibration, fine) = found
        if fine > threshold:
            return None
        self._reporter.note("Its last anchor is taken too.")
        self._written = k[0, 0].tobytes()
        return Anchor(dms, j, k, float(noise), float(calibration))

    def _write(self, path: Path, content: dict[str, np.ndarray]) -> None:
        with suppress(OSError), replacing(path) as partial:
            arrays.write_arrays(partial, content)

    def keep(self, state: State, threshold: float) -> None:
        if self._keeps_anchor and state.anchor:
            dms, j, k, noise, calibration = state.anchor
            if (mark := k[0, 0].tobytes()) != self._written:
                numbers, self._written = np.array([noise, calibration, threshold]), mark
                self._write(
                    self._anchor,
                    {"densities": dms, "coulomb": j, "exchange": k, "numbers": numbers},
                )
        self._write(self._density, {self._problem: state.densities.reshape(self._shape)})

    def remove(self) -> None:
        for path in (self._density, self._anchor):
            with suppress(OSError):
                path.unlink()
