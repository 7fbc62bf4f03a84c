"""Relax a geometry with geomeTRIC, in its default coordinates and to its default criteria."""

import logging
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto
from pyscf.data import nist

from lsfock_gpu.errors import BreakdownError, InputError, LsfockError
from lsfock_gpu.jobs.calculation import Calculation
from lsfock_gpu.jobs.job import Result
from lsfock_gpu.molecule.writing import element_of
from lsfock_gpu.spelling import option


class Step(NamedTuple):
    number: int
    result: Result
    displacement: float  # of the atom that moved most, in bohr


class Optimization(NamedTuple):
    result: Result  # of the last geometry whose SCF converged, or else of the first
    steps: int
    failure: str | None  # why it is not a minimum


class _Stop(Exception):
    """Ends the optimisation. The message says why."""


class _Walk:
    """The energies and gradients that geomeTRIC asks for."""

    def __init__(
        self, calculation: Calculation, max_steps: int, report: Callable[[Step], None]
    ) -> None:
        self._calculation, self._max_steps, self._report = calculation, max_steps, report
        self.result, self.steps = calculation.solve(lambda _: None), 1
        self.solver_is_at_result = True
        if self.result.mf.converged:
            report(Step(1, self.result, 0.0))

    def __call__(self, coordinates: np.ndarray, *_: Any, **__: Any) -> dict[str, Any]:
        mol, coordinates = self.result.mf.mol, coordinates.reshape(-1, 3)
        displacement = float(np.linalg.norm(coordinates - mol.atom_coords(), axis=1).max())
        if displacement > 1e-12:
            if self.steps == self._max_steps:
                raise _Stop(
                    f"the geometry is not optimised after {self.steps} steps. "
                    f"Go on from it, or allow more {option('max_steps')}"
                )
            self.solver_is_at_result = False
            self._calculation.move_to(mol.set_geom_(coordinates, unit="bohr", inplace=False))
            try:
                result = self._calculation.solve(lambda _: None)
            except (BreakdownError, InputError) as error:
                raise _Stop(f"step {self.steps + 1} failed: {str(error).rstrip('.')}") from error
            if not result.mf.converged:
                raise _Stop(
                    f"the SCF of step {self.steps + 1} did not converge. Go on from the last "
                    f"geometry with more {option('max_cycles')} or a {option('level_shift')}"
                )
            self.result, self.steps, self.solver_is_at_result = result, self.steps + 1, True
            self._report(Step(self.steps, result, displacement))
        assert self.result.gradient is not None
        return {"energy": self.result.mf.e_tot, "gradient": self.result.gradient.flatten()}


def _run_geometric(mol: gto.Mole, walk: _Walk) -> None:
    from geometric import engine, internal, molecule, optimize, params

    for name in ("geometric", "geometric.nifty"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    structure = molecule.Molecule()
    structure.elem = [element_of(mol, atom) for atom in range(mol.natm)]
    structure.xyzs = [mol.atom_coords() * nist.BOHR]
    energies = engine.Engine(structure)
    energies.calc = walk  # its own would make a folder for each calculation
    system = internal.DelocalizedInternalCoordinates(
        structure, build=True, connect=False, addcart=False
    )
    settings = params.OptParams(maxiter=10**9)
    start = mol.atom_coords().flatten()
    optimize.Optimizer(
        start, structure, system, energies, "", settings, print_info=False
    ).optimizeGeometry()


def optimize(
    calculation: Calculation, max_steps: int, report: Callable[[Step], None]
) -> Optimization:
    walk, failure = _Walk(calculation, max_steps, report), None
    if not walk.result.mf.converged:
        return Optimization(walk.result, 0, "the SCF of the first geometry did not converge")
    try:
        if walk.result.mf.mol.natm > 1:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                _run_geometric(walk.result.mf.mol, walk)
    except _Stop as stop:
        failure = str(stop)
    except (LsfockError, MemoryError, OSError):
        raise
    except Exception as error:  # geomeTRIC has many kinds
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        failure = f"geomeTRIC gave up ({cause}). Check the last geometry, and go on from it"
    result = calculation.conclude(walk.result) if walk.solver_is_at_result else walk.result
    return Optimization(result, walk.steps, failure)
