"""The orbitals' response to many perturbations, and what it adds to second derivatives.

All share one subspace, in which Galerkin's condition holds. The derivatives are then stationary,
and their error is of second order in the residuals.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from lsfock_gpu.errors import BreakdownError
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.solvers.singles import Response, Singles
from lsfock_gpu.solvers.subspace import TOLERANCE, Subspace
from lsfock_gpu.spelling import option

_MOST_ROUNDS = 60
_LEAST_GAP = 0.1  # in the preconditioner


class Perturbations(NamedTuple):
    """For each spin, [perturbation, orbital, filled orbital] at a fixed density."""

    fock: list[np.ndarray]
    overlap: list[np.ndarray]


class Relaxed(NamedTuple):
    derivatives: np.ndarray  # [perturbation, perturbation]: what the orbitals add
    turns: list[np.ndarray]  # as in `Perturbations`: each filled orbital's change


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a.reshape(len(a), -1) @ b.reshape(len(b), -1).T


def solve(
    singles: Singles,
    response: Response,
    forces: np.ndarray,
    error: float,
    looser: float,
    reporter: Reporter,
) -> np.ndarray:
    """The x with (A + B) x = forces, so nearly that each x . forces is within about `error`."""
    task, gaps = "Response equations", np.maximum(singles.gaps, _LEAST_GAP)
    space = Subspace(len(gaps), partial(singles.products, response))
    mixes, residuals, first = np.zeros((len(forces), 0)), forces, 0.0
    reporter.progress(task, 0)
    for _ in range(_MOST_ROUNDS):
        errors = np.einsum("ni,ni->n", residuals, steps := residuals / gaps)
        if (worst := errors.max()) <= error:
            break
        first = first or worst
        reporter.progress(
            task, float(np.clip(np.log(first / worst) / np.log(first / error), 0.01, 0.99))
        )
        if not space.extend(
            steps[errors > error], 0.1 * np.sqrt(error / gaps.max()), np.sqrt(worst) / looser
        ):
            break  # what is left is the noise of the products
        # A degenerate orbital may turn freely, and nothing then pushes it.
        curvatures, modes = np.linalg.eigh(space.matrices[0])
        modes = modes[:, stiff := np.abs(curvatures) > 1e-5]
        mixes = (forces @ space.vectors.T) @ (modes / curvatures[stiff]) @ modes.T
        residuals = forces - mixes @ space.products[0]
    reporter.progress(task, 1)
    if worst > 100 * error:
        raise BreakdownError(
            "the response equations did not converge, so the SCF solution is nearly unstable. "
            f"Try {option('stability', 'follow')}, or check the geometry and the multiplicity."
        )
    return mixes @ space.vectors


def relax(
    singles: Singles,
    response: Response,
    given: Perturbations,
    error: float,
    looser: float,
    reporter: Reporter,
) -> Relaxed:
    """A change in the overlap turns the filled orbitals among themselves, and that is known."""
    count, weight = len(given.fock[0]), singles.occupancy
    filled = [x.filled.shape[1] for x in singles.spins]
    turns, felt = ([np.zeros_like(x) for x in given.fock] for _ in range(2))
    for turn, overlap, n in zip(turns, given.overlap, filled, strict=True):
        turn[:, :n] = -overlap[:, :n] / 2
    for part in singles.stacks(int(np.flatnonzero(singles.join(turns).any(1)).max(initial=-1)) + 1):
        changes = singles.densities([x[part] for x in turns], True)
        for own, found in zip(
            felt, singles.elements(response(changes, TOLERANCE * looser), True), strict=True
        ):
            own[part] = found
    derivatives, forces = np.zeros((count, count)), []
    for spin, fock, overlap, own, n in zip(singles.spins, *given, felt, filled, strict=True):
        rest = fock - overlap * spin.filled_energies + own / 2
        half = _dots(overlap[:, :n], rest[:, :n])
        derivatives -= weight * (half + half.T)
        forces.append(-(rest + own / 2)[:, n:])
    force = singles.join(forces)
    found = solve(singles, response, force, error / (2 * weight), looser, reporter)
    half = found @ force.T
    for turn, own, n in zip(turns, singles.split(found), filled, strict=True):
        turn[:, n:] = own
    return Relaxed(derivatives - weight * (half + half.T), turns)
