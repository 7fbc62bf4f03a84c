"""Relax a geometry to a true minimum or to a transition state, and follow that down."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from lsfock_gpu.analysis.record import HessianRecord
from lsfock_gpu.analysis.symmetry import best_turn
from lsfock_gpu.analysis.vibrations import NOISE, moving_atoms
from lsfock_gpu.errors import InputError, LsfockError
from lsfock_gpu.geometry.constraints import Constraints
from lsfock_gpu.geometry.descent import follow_path, fragments, free_modes, has_symmetry
from lsfock_gpu.geometry.search import Curvature, Goal, meeting, search
from lsfock_gpu.jobs.job import Result
from lsfock_gpu.jobs.walk import Stop, Walk
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.spelling import option

_MOST_DESCENTS = 6
_STEP_OFF, _NUDGE = 0.4, 0.1  # bohr, of the atom that moves most
_ROUGH_NOISE = 30.0  # cm^-1, of a rough Hessian
_GAIN = 2e-6  # hartree: less is no descent


class Wishes(NamedTuple):
    goal: Goal
    keep_symmetry: bool = False
    frequencies: bool = False


class PathEnd(NamedTuple):
    result: Result
    failure: str | None
    energies: list[float]  # on the way there


def among_real_atoms(constraints: Constraints, walk: Walk) -> Constraints:
    number = {int(atom): n for n, atom in enumerate(walk.real)}
    held = ((x._replace(atoms=tuple(number[n] for n in x.atoms)), y) for x, y in constraints.held)
    return Constraints(frozenset(number[n] for n in constraints.frozen), tuple(held))


def starting_curvature(record: HessianRecord, walk: Walk) -> Curvature:
    """From a kept Hessian, turned as the molecule now lies."""
    if record.atoms != walk.labels:
        raise InputError(
            f"the Hessian in {option('hessian')} is of other atoms, or of another order of them. "
            "Name another file."
        )
    old, new = (x - x.mean(0) for x in (record.positions[walk.real], walk.positions))
    turn = best_turn(old, new)
    hessian = np.einsum("axby,xu,yv->aubv", record.hessian, turn, turn, optimize=True)
    positions, gradient = old @ turn + walk.positions.mean(0), record.gradient[walk.real] @ turn
    return Curvature(positions.ravel(), gradient.ravel(), walk.of_real_atoms(hessian))


@contextmanager
def _stopping_on_failure() -> Iterator[None]:
    try:
        yield
    except (Stop, LsfockError, MemoryError, OSError):
        raise
    except Exception as error:  # geomeTRIC has many kinds
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise Stop(
            f"geomeTRIC gave up ({cause}). Check the last geometry, and go on from it"
        ) from error


def _settle(walk: Walk, start: np.ndarray, goal: Goal, known: Curvature | None) -> float:
    """Returns the energy."""
    with _stopping_on_failure():
        search(walk, meeting(goal.constraints, walk.numbers, start), goal, known)
    walk(walk.positions, exactly=True)
    return walk.result.solution.energy


def _scaled(move: np.ndarray, length: float) -> np.ndarray:
    return move * length / np.linalg.norm(move, axis=1).max()


def _nudge(walk: Walk, goal: Goal, reporter: Reporter) -> None:
    """Where a Hessian would take too long: break the symmetry, and see whether it comes back."""
    reporter.note("The geometry is symmetric, and may be a saddle. Nudging it to find out.")
    before, shake = (
        walk.result.solution.energy,
        np.random.default_rng(0).normal(size=walk.positions.shape),
    )
    shake[sorted(goal.constraints.frozen)] = 0
    if (
        shake.any()
        and _settle(walk, walk.positions + _scaled(shake, _NUDGE), goal, None) < before - 10 * _GAIN
    ):
        reporter.note("The symmetric geometry was a saddle point, and has been left.")


def _leave_saddles(walk: Walk, wishes: Wishes, reporter: Reporter) -> None:
    """Go down each imaginary mode, but for the one that a transition state keeps."""
    goal, kept = wishes.goal, int(wishes.goal.saddle)
    exactly, before = wishes.frequencies or goal.saddle, np.inf
    for descents in range(_MOST_DESCENTS + 1):
        if not exactly and (wishes.keep_symmetry or not has_symmetry(walk.positions, walk.numbers)):
            return
        if not exactly and np.isinf(walk.hessian_cost):
            return _nudge(walk, goal, reporter)
        known, energy = walk.curvature(exactly), walk.result.solution.energy
        wavenumbers, modes = free_modes(known, walk.masses, goal.constraints)
        count = int((wavenumbers < -(NOISE if exactly else _ROUGH_NOISE)).sum())
        if count < kept:
            raise Stop(
                "the search ended on a minimum, which is no transition state. Start nearer the "
                f"barrier, as from the top of a {option('scan')}"
            )
        if count == kept or (wishes.keep_symmetry and not kept):
            return
        if wishes.keep_symmetry or descents == _MOST_DESCENTS or energy > before - _GAIN:
            raise Stop(
                f"the geometry still has {count} imaginary mode{'s' * (count > 1)}, the last of "
                f"{-wavenumbers[count - 1]:.0f}i cm^-1. Try {option('convergence', 'tight')}, "
                f"a finer {option('grid')} or a distorted start"
            )
        moving = moving_atoms(walk.whole(modes[kept]) - walk.whole(0 * modes[kept]), walk.labels)
        reporter.note(
            f"The geometry at {energy:.6f} Eh is a saddle point, with a mode of "
            f"{-wavenumbers[kept]:.0f}i cm^-1 that moves {moving}. Going down from it."
        )
        # Unequal parts of every way down leave no symmetry that another saddle could keep.
        down = sum(_scaled(x, 0.8**n) for n, x in enumerate(modes[kept:count]))
        before = energy
        _settle(walk, walk.positions + _scaled(np.asarray(down), _STEP_OFF), goal, known)


def relax(
    walk: Walk, start: np.ndarray, wishes: Wishes, known: Curvature | None, reporter: Reporter
) -> str | None:
    """Returns why the geometry is not what was wished, if it is not."""
    asked = wishes.goal.constraints
    goal = wishes.goal._replace(constraints=among_real_atoms(asked, walk))
    walk.allow_steps()
    try:
        _settle(walk, start, goal, known)
        _leave_saddles(walk, wishes._replace(goal=goal), reporter)
        failure = None
    except Stop as stop:
        failure = str(stop)
        if not hasattr(walk, "result"):
            raise InputError(f"no search can start from this geometry: {failure}.") from stop
    if not (asked or goal.saddle) and fragments(walk.positions, walk.numbers, 1.8) > fragments(
        start, walk.numbers, 1.3
    ):
        reporter.warn("the molecule has come apart. Check the method, charge and multiplicity.")
    if walk.steps and (unmet := asked.unmet(walk.whole(walk.positions))):
        return f"the constraint {' and '.join(unmet)} is not met" + f", and {failure}" * bool(
            failure
        )
    return failure


def follow_reaction(walk: Walk, wishes: Wishes, reporter: Reporter) -> dict[str, PathEnd]:
    """Down both ways from the transition state at hand, and on to each minimum."""
    saddle, ends = walk.curvature(True), {}
    mode = free_modes(saddle, walk.masses, Constraints())[1][0]
    downhill = Wishes(wishes.goal._replace(saddle=False), wishes.keep_symmetry)
    for name, sign in (("forward", 1), ("backward", -1)):
        reporter.note(f"Following the reaction path {name}.")
        walk.allow_steps()
        first = len(walk.energies)
        try:
            end = follow_path(walk, saddle, walk.masses, sign * mode)
            failure = relax(walk, end, downhill, None, reporter)
        except Stop as stop:
            failure = str(stop)
        ends[name] = PathEnd(walk.result, failure, walk.energies[first:])
    return ends
