"""When an SCF makes an exact build.

A model's error in the energy is c |D - D0|^2, where D0 is its anchor. Each later anchor measures c.
An anchor is due when that error is more than is allowed, and the SCF has so little left to go that
waiting would not make the anchor last any better.
"""

import numpy as np

from lsfock_gpu.fock.accuracy import LEAST_MODEL_ERROR, MARGIN, Accuracy
from lsfock_gpu.scf.solution import Guess, Stepper
from lsfock_gpu.terms.hamiltonian import Hamiltonian
from lsfock_gpu.terms.repulsion import Anchor, Anchored
from lsfock_gpu.terms.term import Model, Stage

# An anchor moves the solution, and the model errs on that move too: by so many hartree after the
# first anchor of a fit or a damped store, and by so much of the mended error after any later one.
_FIRST_MOVE, _LATER_MOVE = 1e-6, 0.01
_NOISY_MOVE = 0.25  # of the allowed error, by which rounding moves a large molecule's solution
_NEGLIGIBLE = 0.05  # of the allowed error: what may be left to go at an anchor that is to last
_SLOWEST = 0.25  # the most of its error that a model may keep from one anchor to the next


class Anchors:
    def __init__(
        self, hamiltonian: Hamiltonian, models: list[Model], accuracy: Accuracy, guess: Guess
    ) -> None:
        self._models = [x for x in models if isinstance(x, Anchored)]  # the cheapest to mend first
        self._allowed, self._residual = accuracy.model_error(hamiltonian.mol), accuracy.residual
        self._electrons, self._reporter = sum(hamiltonian.electrons), hamiltonian.integrals.reporter
        self._last, self._last_step = guess.densities, 0.0
        self._anchor: np.ndarray | None = None  # the last that all the models share
        self._mended, self._has_failed, self._was_unbearable = np.inf, False, False
        self.count = 0
        if guess.anchor and len(self._models) == 1:
            self._models[0].take(guess.anchor)
            self._anchor, self.count = self._models[0].densities, 1

    @property
    def last(self) -> Anchor | None:
        """Where one model has all of J and K."""
        return self._models[0].last_anchor if len(self._models) == 1 else None

    def are_good(self, dms: np.ndarray) -> bool:
        return sum(self._weighed(x, dms, x.error(dms)) for x in self._models) <= self._allowed

    def _weighed(self, model: Anchored, dms: np.ndarray, error: float) -> float:
        """An error counts for more where it hides a larger gradient than the SCF may leave.

        Forces feel that in first order.
        """
        excess = (model.missed_gradient(dms, error) / (MARGIN * self._residual)) ** 2
        return max(error, self._allowed * min(excess, error / LEAST_MODEL_ERROR))

    def renew(self, dms: np.ndarray, stage: Stage, stepper: Stepper, insist: bool) -> float:
        """Anchor at these densities, if it is time. Returns what that mends in the energy."""
        if not self._models:
            return 0.0
        left = self._left_to_go(dms)
        if not self._can_be_trusted(dms):
            for model in self._models:
                model.anchor_exactly(dms)
            stepper.correct(None, dms)
            self.count += 1
            return 0.0
        if stage is Stage.ROUGH or not (due := self._due(dms, 0.0 if insist else left)):
            return 0.0
        # Where damping hides much, no first anchor could last, and so it need only be rough.
        is_first = not self.count and self._anchor is None
        cheap = due[-1].cheap
        is_rough = (
            is_first
            and bool(cheap.damping)
            and cheap.hidden_error(dms - cheap.damped(dms)) > _FIRST_MOVE
        )
        if not is_rough:
            self._reporter.note("Anchoring on an exact build.")
            self.count += 1
        if len(due) == len(self._models):
            self._judge_progress(dms)
        mended = [x for model in due if (x := model.anchor(dms, is_rough, stepper.remembers))]
        if self._anchor is dms and not is_rough:
            self._anchor = self._models[0].densities  # which may be on the shelf
        matrices = sum((x.matrix for x in mended), np.zeros_like(dms))
        stepper.correct(np.asarray(matrices) if mended else None, dms)
        return sum(sum(x.energies.values()) for x in mended)

    def _left_to_go(self, dms: np.ndarray) -> float:
        """As the models' error on the next step, which shrinks as the last one did."""
        step = sum(model.error_between(dms, self._last) for model in self._models)
        shrinking = min(step / self._last_step, 1.0) if self._last_step else 1.0
        self._last, self._last_step = dms, step
        return step * shrinking

    def _due(self, dms: np.ndarray, left: float) -> list[Anchored]:
        errors = [model.error(dms) for model in self._models]
        if self.count:
            move = _LATER_MOVE * sum(errors)
        else:
            is_biased = self._anchor is None and self._models[0].cheap.is_biased
            move = _FIRST_MOVE * is_biased
            move += _NOISY_MOVE * self._allowed * self._models[0].cheap.has_rough_coulomb
        if left > max(_NEGLIGIBLE * self._allowed, move):
            return []
        errors = [self._weighed(x, dms, y) for x, y in zip(self._models, errors, strict=True)]
        if sum(errors) <= self._allowed:
            return []
        # The dearer ones wait, if they leave room for what the others will still err.
        room = (1 - 4 * _NEGLIGIBLE) * self._allowed
        return [model for n, model in enumerate(self._models) if not n or sum(errors[n:]) > room]

    def _judge_progress(self, dms: np.ndarray) -> None:
        """A model that brings the anchors no nearer to each other is given up."""
        if self._anchor is not None:
            error = sum(x.cheap.error(dms, dms - self._anchor, *x.parts) for x in self._models)
            self._has_failed, self._mended = error > _SLOWEST * self._mended, error
        self._anchor = dms

    def _can_be_trusted(self, dms: np.ndarray) -> bool:
        """The step back from densities that a model cannot bear is as large as they were."""
        before = self._was_unbearable
        self._was_unbearable = not self._models[-1].cheap.bears(dms, self._electrons)
        return not (self._has_failed or before or self._was_unbearable)
