"""A calculation as an energy surface: the real atoms move, and ghosts stay."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pyscf import gto
from pyscf.data import elements

from lsfock_gpu.analysis.vibrations import masses_of
from lsfock_gpu.errors import BreakdownError, InputError
from lsfock_gpu.geometry.search import Curvature
from lsfock_gpu.jobs.calculation import Calculation
from lsfock_gpu.jobs.job import Result
from lsfock_gpu.molecule.writing import atoms_of
from lsfock_gpu.spelling import option

# How much looser the integrals and the SCF may be, for a step of at least so many bohr from forces
# at least so strong. No such step can be the last.
_LOOSER = (1000.0, 0.04, 1e-2), (100.0, 0.012, 1.5e-3), (10.0, 0.005, 3e-4)
_LOOSER_FROM = 150  # functions; fewer would gain nothing


class Step(NamedTuple):
    number: int
    result: Result
    displacement: float  # of the atom that moved most, in bohr
    force: float  # the largest on a real atom


class Stop(Exception):
    """Ends a search. The message says why."""


class Walk:
    """A `Surface`. Its `result` is of the last geometry whose SCF converged, or of the first."""

    result: Result

    def __init__(
        self,
        calculation: Calculation,
        mol: gto.Mole,
        max_steps: int,
        report: Callable[[Step], None],
    ) -> None:
        self.calculation, self.mol, self._report = calculation, mol, report
        labels = [label for label, *_ in atoms_of(mol)]
        self.real = np.flatnonzero([not label.startswith("ghost-") for label in labels])
        self.labels, self.masses = labels, masses_of(labels, None)[self.real]
        self.numbers = np.array([elements.charge(labels[n]) for n in self.real])
        self.charge, self.unpaired = int(mol.charge), int(mol.spin)
        self.positions = mol.atom_coords()[self.real]
        self.steps, self.is_at_result, self._max_steps, self._looser = 0, False, max_steps, 1.0
        self.energies: list[float] = []
        self._offset = 0.0
        self.allow_steps()

    @property
    def hessian_cost(self) -> float:
        return self.calculation.hessian_cost()

    def allow_steps(self) -> None:
        """For one more search."""
        self._last_step = self.steps + self._max_steps

    def whole(self, positions: np.ndarray) -> np.ndarray:
        """With the ghosts."""
        every = self.mol.atom_coords()
        every[self.real] = positions
        return every

    def _solve(self, positions: np.ndarray, looser: float) -> Result:
        self.is_at_result, self._looser, number = False, looser, self.steps + 1
        mol = self.mol.set_geom_(self.whole(positions), unit="bohr", inplace=False)
        self.calculation.move_to(mol, looser)
        try:
            result = self.calculation.solve().whole()
        except (BreakdownError, InputError) as error:
            if number == 1:
                raise
            raise Stop(f"step {number} failed: {str(error).rstrip('.')}") from error
        if result.solution.converged:
            return result
        if number == 1:
            self.result = result
        raise Stop(
            f"the SCF of step {number} did not converge. Go on from the last geometry with more "
            f"{option('max_cycles')} or a {option('level_shift')}"
        )

    def __call__(self, positions: np.ndarray, exactly: bool = False) -> tuple[float, np.ndarray]:
        moved = float(np.linalg.norm(positions - self.positions, axis=1).max())
        if moved > 1e-10 or not self.is_at_result or (exactly and self._looser > 1):
            if self.steps >= self._last_step:
                raise Stop(
                    f"the geometry is not optimised after {self._max_steps} steps. "
                    f"Go on from it, or allow more {option('max_steps')}"
                )
            exactly |= self.mol.nao < _LOOSER_FROM or self.steps + 1 == self._last_step
            length, force = (moved, np.abs(self.gradient).max()) if self.steps else (1.0, 1.0)
            fitting = (x for x, *least in _LOOSER if length >= least[0] and force >= least[1])
            before = (self._energy(), self.gradient, self._looser) if self.steps else None
            self.result = self._solve(positions, 1.0 if exactly else next(fitting, 1.0))
            if before and before[2] != self._looser:
                # Another grid has another zero, so the forces tell this step's change.
                change = np.vdot(before[1] + self.gradient, positions - self.positions) / 2
                self._offset += before[0] + change - self._energy()
            self.positions, self.steps, self.is_at_result = positions.copy(), self.steps + 1, True
            self.energies.append(self.result.solution.energy)
            force = float(np.linalg.norm(self.gradient, axis=1).max())
            self._report(Step(self.steps, self.result, moved * (self.steps > 1), force))
        return self._energy(), self.gradient

    def _energy(self) -> float:
        return self.result.solution.energy + self._offset

    @property
    def gradient(self) -> np.ndarray:
        assert self.result.gradient is not None
        return self.result.gradient[self.real]

    def of_real_atoms(self, hessian: np.ndarray) -> np.ndarray:
        """From [atom, axis, atom, axis]."""
        return hessian[self.real][:, :, self.real].reshape(3 * len(self.real), -1)

    def hessian(self) -> np.ndarray:
        return self.of_real_atoms(
            self.calculation.second_derivatives(True).hessian.transpose(0, 2, 1, 3)
        )

    def curvature(self, exactly: bool) -> Curvature:
        """An exact Hessian is kept in `result`."""
        if exactly:
            if (result := self.calculation.with_hessian(self.result)).failure:
                raise Stop(str(result.failure).rstrip("."))
            self.result = result
        record = self.result.hessian
        hessian = self.of_real_atoms(record.hessian) if record else self.hessian()
        return Curvature(self.positions.flatten(), self.gradient.flatten(), hessian)
