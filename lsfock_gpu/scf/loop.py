"""One SCF, from its guess to its solution.

Each cycle takes a step to new orbitals, and asks each term's model for its potential there. The
models of J and K are cheap, and anchors make them exact where it counts.
"""

from collections.abc import Callable

import numpy as np

from lsfock_gpu.fock.accuracy import Accuracy
from lsfock_gpu.scf.anchors import Anchors
from lsfock_gpu.scf.occupied_space import OccupiedSpace
from lsfock_gpu.scf.solution import AnyOrbitals, Guess, Solution, State, Stepper
from lsfock_gpu.terms.hamiltonian import Hamiltonian
from lsfock_gpu.terms.term import Model, Potential, Stage

_NEAR = 2e-3  # the residual of one electron at which a rough potential's error would cost a cycle
MOST_ROUGH_CYCLES = 10  # an SCF that needs more may be stuck on that error

Report = Callable[[int, State, State], None]  # a cycle, from 0 for the guess; its state; the last


def solve(
    hamiltonian: Hamiltonian,
    guess: Guess,
    accuracy: Accuracy,
    stepper: Stepper,
    report: Report = lambda *_: None,
) -> Solution:
    models = [model for term in hamiltonian.terms for model in term.models(accuracy)]
    anchors = Anchors(hamiltonian, models, accuracy, guess)
    has_time = accuracy.max_cycles > 2 * MOST_ROUGH_CYCLES
    stage = Stage.ROUGH if guess.is_crude and has_time else Stage.FAR
    state = _state(
        hamiltonian, guess.densities, None, [x.at(guess.densities, stage) for x in models]
    )
    report(0, state, state)
    del guess
    is_settled = converged = False

    for cycle in range(1, accuracy.max_cycles + 1):
        orbitals = stepper.step(state)
        state = state._replace(focks=np.zeros(0), orbitals=None)  # a protein's fill the memory
        dms = orbitals.densities(hamiltonian.spin, hamiltonian.pool)

        if state.residual < _NEAR * sum(hamiltonian.electrons) ** 0.5:
            stage = Stage.NEAR
        elif stage is not Stage.ROUGH or is_settled or cycle == MOST_ROUGH_CYCLES:
            stage = Stage.FAR
        if stage is not Stage.ROUGH and (rough := [x for x in models if x.is_rough]):
            _leave_rough_cycles(rough, dms, stage, stepper)
        mended = anchors.renew(dms, stage, stepper, insist=is_settled)
        mended += sum(_mend(model, dms, stage, stepper, is_settled) for model in models)

        last, state = state, _state(hamiltonian, dms, orbitals, [x.at(dms, stage) for x in models])
        report(cycle, state._replace(anchor=anchors.last), last)
        change = abs(state.energy - last.energy - mended)
        del last
        is_settled = change < accuracy.energy and state.residual < accuracy.residual
        if converged := is_settled and _is_accurate(models, anchors, dms):
            break

    energies, errors = _final_energies(
        hamiltonian, state, models, anchors, accuracy.refine and converged
    )
    # A step along the gradient would still gain about its square.
    errors["convergence"] = change + state.residual**2
    errors["sums of doubles"] = 4e-15 * abs(state.energy)
    return Solution(
        mol=hamiltonian.mol,
        spin=hamiltonian.spin,
        found=orbitals
        if isinstance(orbitals, OccupiedSpace)
        else orbitals.canonical(state.focks, hamiltonian.pool),
        densities=state.densities,
        focks=state.focks,
        energies=energies,
        errors=errors,
        converged=converged,
        cycles=cycle,
        anchors=anchors.count,
    )


def _state(
    hamiltonian: Hamiltonian,
    dms: np.ndarray,
    orbitals: AnyOrbitals | None,
    potentials: list[Potential],
) -> State:
    focks, energies = np.zeros_like(dms), dict[str, float]()
    for potential in potentials:
        focks += potential.matrix
        energies |= potential.energies
    if orbitals is None:
        return State(dms, focks, energies)
    residual = orbitals.gradient_norm(hamiltonian.spin, focks, hamiltonian.pool)
    return State(dms, focks, energies, orbitals, residual)


def _leave_rough_cycles(
    rough: list[Model], dms: np.ndarray, stage: Stage, stepper: Stepper
) -> None:
    """What the stepper still remembers of them is corrected, as it is at an anchor."""
    stepper.leave_rough_cycles()
    if stepper.remembers:
        before, after = (sum(x.at(dms, own).matrix for x in rough) for own in (Stage.ROUGH, stage))
        stepper.correct(np.zeros_like(dms) + after - before, dms)


def _mend(model: Model, dms: np.ndarray, stage: Stage, stepper: Stepper, insist: bool) -> float:
    if (change := model.mend(dms, stage, insist)) is None:
        return 0.0
    stepper.correct(np.zeros_like(dms) + change.matrix, dms)
    return sum(change.energies.values())


def _is_accurate(models: list[Model], anchors: Anchors, dms: np.ndarray) -> bool:
    return all(model.is_good for model in models) and anchors.are_good(dms)


def _final_energies(
    hamiltonian: Hamiltonian, state: State, models: list[Model], anchors: Anchors, refine: bool
) -> tuple[dict[str, float], dict[str, float]]:
    """With their errors. An SCF that was cut short still gets the true energy of its densities."""
    dms, errors = state.densities, dict[str, float]()
    energies = dict(state.energies)
    if refine or not _is_accurate(models, anchors, dms):
        for term in hamiltonian.terms:
            energies |= (term.refined if refine else term.potential)(dms).energies
    else:
        errors = {name: x for model in models for name, x in model.errors(dms).items()}
    return energies, errors | {"integrals": hamiltonian.integrals.energy_error(dms, refine)}
