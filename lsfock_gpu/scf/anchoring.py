"""Anchoring: only changes in the density meet a model, and exact builds correct their sum.

The energy's error is then that of the model on the density's distance from the last anchor.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.errors import DamageError, InputError, LsfockError
from lsfock_gpu.fock.budget import ScfNeeds
from lsfock_gpu.fock.opening import for_rank
from lsfock_gpu.fock.purpose import Purpose
from lsfock_gpu.fock.without_store import ENERGY_CUTOFF
from lsfock_gpu.integrals.source import is_within_engine
from lsfock_gpu.options import ANCHOR, Options, check_choice
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.scf.accuracy import (
    default_threshold,
    judge_options,
    needs_no_damping,
    rounding_error,
)
from lsfock_gpu.scf.increments import is_far
from lsfock_gpu.scf.model import COARSE, Model, coarse_threshold, is_damped
from lsfock_gpu.slabs.specification import identify
from lsfock_gpu.spelling import option
from lsfock_gpu.store.manifest import read_manifest

_ACCURACY = 1e-7  # hartree
_SIZE_PER_ELECTRON = 1.3  # the sum of D^2, before D is known
_LARGEST_SIZE = 20.0  # likewise, the most that a damped model is trusted with
_MOST_ERROR, _LEAST_ERROR, _PER_TOLERANCE = 3e-8, 1e-11, 30
_EARLY_STEP = 1e-6  # the error that one step would bring
_FORESEEN = 30  # times as much, where a preconditioner leaves little to go
_MOST_HIDDEN = 1e-6  # the error with which a second anchor is still cheaper than a first
_SLOWEST = 0.25  # the most of its error that a model may keep from one anchor to the next
_MOVED = 0.01  # the error of an anchor's own step, over the one that it mends
_ANCHORS_SHARE, _LOOSER_FROM = 0.8, 150  # of the error that is allowed; functions that repay it
_EXCHANGE_SHARE = 0.8  # likewise, that K may keep while J alone is mended
_OFFSET = 30  # the store misplaces this many (threshold N)^2 of a step's sum of D^2
_DIRECT_ERROR = 1200.0  # in an energy, for each electron, over the direct pass's cutoff
_STEPS_ERROR = 5.0  # in thresholds: what the increments of an SCF by the direct pass add
_INCREMENT_ERROR = 100.0  # likewise, of a later anchor, for each unit of its distance


class Anchoring(NamedTuple):
    """What is decided before a store is opened."""

    fine: float  # the threshold whose accuracy is promised
    smallest: float  # of the overlap's eigenvalues
    always: bool = False
    coarser: float = 0.0  # to be taken, with anchors, if the store would be large
    is_chosen: bool = False  # by the user, whose threshold then holds for the anchors' energy too


def _kept_threshold(mol: gto.Mole, options: Options) -> float | None:
    """That of the kept store, if it holds this molecule's integrals."""
    if not (folder := for_rank(options, 0).store):
        return None
    try:
        found = read_manifest(folder).identity
    except (DamageError, LsfockError):
        return None
    wanted = replace(identify(mol, found.threshold), far_field=options.far_field != "off")
    return None if found.differences(wanted) else found.threshold


def choose_anchoring(
    mol: gto.Mole, given: Options, anchor: str, reporter: Reporter
) -> tuple[Options, Anchoring]:
    """Also the options, with the threshold and screening for an SCF decided."""
    judged, smallest = judge_options(mol, given, reporter, anchor == "on")
    default = default_threshold(smallest)
    assert judged.threshold is not None
    if anchor == "off" or given.threshold is not None:
        fine = min(default, judged.threshold)
        return judged, Anchoring(fine, smallest, always=anchor == "on", is_chosen=True)
    too_large = 1.5 * default * _SIZE_PER_ELECTRON * mol.nelectron > _ACCURACY
    always = anchor == "on" or too_large
    if (kept := _kept_threshold(mol, given)) is not None and kept <= COARSE:
        always = anchor == "on" or kept > default or (too_large and kept > default / 10)
        return replace(judged, threshold=kept), Anchoring(default, smallest, always)
    if given.store and anchor != "on":
        return judged, Anchoring(default, smallest, always)
    coarse = coarse_threshold(mol, smallest)
    if always:
        return replace(judged, threshold=coarse), Anchoring(default, smallest, always)
    return judged, Anchoring(default, smallest, coarser=coarse)


def loosened(
    given: Options, decided: Options, anchoring: Anchoring, looser: float
) -> tuple[Options, Anchoring]:
    """As far as the basis bears it, and the user has left the choice to us."""
    fine = anchoring.fine
    while fine * 5 < anchoring.fine * looser and needs_no_damping(100 * fine, anchoring.smallest):
        fine = float(f"{10 * fine:g}")
    if given.threshold or given.store or given.screening is not None or fine == anchoring.fine:
        return decided, anchoring
    threshold = decided.threshold if anchoring.always else fine
    return replace(decided, threshold=threshold, screening=fine / 10), anchoring._replace(fine=fine)


def needs_of(mol: gto.Mole, options: Options, anchoring: Anchoring, scf: ScfNeeds) -> ScfNeeds:
    """For the next store to be opened, with the `options` that were decided."""
    coarse = options.threshold if anchoring.always else anchoring.coarser
    is_ours = not options.store and not anchoring.is_chosen
    gives_k_alone = coarse and is_ours and is_damped(mol, coarse, anchoring.smallest)
    return scf._replace(
        coarser=anchoring.coarser * (not anchoring.always),
        exchange_alone=scf.exchange_alone * bool(gives_k_alone),
    )


def may_go_without_store(mol: gto.Mole, given: Options, anchor: str) -> bool:
    """If only J is needed. Options that speak of a store ask for one."""
    asked = given.store or given.threshold or anchor == "on" or given.device == "gpu"
    return not asked and is_within_engine(mol)


def anchor_setting(anchor: str, algorithm: str) -> str:
    check_choice("anchor", anchor, ANCHOR)
    if algorithm == "total" and anchor == "on":
        raise InputError(
            f"anchoring contracts changes only. Use {option('algorithm', 'difference')} with it."
        )
    return "off" if algorithm == "total" else anchor


def direct_error(mol: gto.Mole, fine: float) -> float:
    return fine * (_DIRECT_ERROR * ENERGY_CUTOFF * mol.nelectron + _STEPS_ERROR)


class Anchors:
    """When one SCF should make an exact build."""

    def __init__(self, model: Model, mol: gto.Mole, anchoring: Anchoring, conv_tol: float) -> None:
        self._fine, self._noise = anchoring.fine, 0.0
        self._largest_size = _LARGEST_SIZE * mol.nelectron
        self._model, self._functions, self._is_beyond = model, int(mol.nao), False
        self._overlap = mol.intor_symmetric("int1e_ovlp") if model.is_biased else None
        self._allowed = float(np.clip(_PER_TOLERANCE * conv_tol, _LEAST_ERROR, _MOST_ERROR))
        # Nearly dependent functions need precise matrices, but the energy no finer than ever.
        usual, self.looser = direct_error(mol, anchoring.fine), 1.0
        if mol.nao >= _LOOSER_FROM and not anchoring.is_chosen:
            self.looser = max(_ANCHORS_SHARE * self._allowed / usual, 1.0)
        self._loss = (self.looser - 1) * usual
        self._rough_dm: np.ndarray | None = None
        self._last_error = np.inf
        self.has_failed = False  # the model, to err as expected or to bring the anchors nearer
        self.may_split = bool(model.stored and model.fit_cutoff)  # and anchor J alone
        self.dm: np.ndarray | None = None  # of the last anchor
        self._exchange_dm: np.ndarray | None = None  # of the last one that had K

    def check_model(self, dm: np.ndarray, correction: np.ndarray) -> None:
        """What an anchor changed in the potential shows the error that was only estimated."""
        if self._model.damping and self.dm is not None and self.dm is self._exchange_dm:
            found = abs(np.vdot(dm - self.dm, correction)) / 2
            self.has_failed |= bool(found > 2 * max(self._model_errors(dm).sum(), _MOST_ERROR))

    def add(self, dm: np.ndarray, kind: Purpose) -> None:
        if kind is Purpose.ANCHOR and self._model.damping:
            last = self._rough_dm if self._exchange_dm is None else self._exchange_dm
            error = self._errors_between(dm, last)[1]
            self.has_failed |= bool(error > _SLOWEST * self._last_error)
            self._last_error = error
        if self.dm is None or kind is Purpose.EXACT or is_far(dm, self.dm):
            self._noise *= kind is Purpose.COULOMB_ANCHOR
        else:
            self._noise += _INCREMENT_ERROR * self._fine * float(np.linalg.norm(dm - self.dm))
        self.dm = np.array(dm)
        if kind is not Purpose.COULOMB_ANCHOR:
            self._exchange_dm = self.dm

    def error_at(self, dm: np.ndarray) -> float:
        return self._noise + self._loss + float(self._model_errors(dm).sum())

    def _stack(self, dm: np.ndarray) -> tuple[np.ndarray, int]:
        """Its blocks, and how much each counts."""
        functions = self._functions
        spins = 1 if dm.shape == (functions, functions) else 2
        if dm.shape[-1] > functions:  # two components
            dm = dm.reshape(2, functions, 2, functions).swapaxes(1, 2)
        return dm.reshape(-1, functions, functions), spins

    def is_leap(self, changes: np.ndarray) -> bool:
        """Whether a store's own J of this step would move the solution beyond an anchor's reach.

        What a coarse store leaves out of J shares a sign, and so adds up in a large molecule.
        """
        if self._model.direct:
            return False
        spins, rounding = changes.size // self._functions**2, self._model.rounding
        error = rounding * spins * float(np.linalg.norm(changes)) ** 2
        offset = _OFFSET * (rounding * self._functions) ** 2 * error
        return offset > self._allowed / 10

    def is_beyond_model(self, dm: np.ndarray) -> bool:
        """Orbitals that lean on nearly dependent functions would fall into the store's noise.

        Call it for each cycle: the step back from such a density is as large as that was.
        """
        was_beyond = self._is_beyond
        if self._model.stored and self._model.direct:
            blocks, spins = self._stack(np.asarray(dm))
            size = spins * float(np.linalg.norm(self._model.damped(blocks))) ** 2
            self._is_beyond = size > self._largest_size
        return was_beyond or self._is_beyond or self.has_failed

    def _errors_between(self, dm: np.ndarray, other: np.ndarray | None) -> np.ndarray:
        """That of a fitted J, and that of the store."""
        if other is None:
            return np.full(2, np.inf)
        model, (change, spins) = self._model, self._stack(np.subtract(dm, other))
        rounded = model.stored.unscaled(model.damped(change)) if model.stored else change
        size = spins * float(np.linalg.norm(rounded)) ** 2
        errors = np.array([0, rounding_error(dm, self._functions, size, model.rounding)])
        if self._overlap is not None:
            errors += spins * np.array(model.biases(change, self._overlap))
        return errors

    def _model_errors(self, dm: np.ndarray) -> np.ndarray:
        errors = self._errors_between(dm, self.dm)
        if self._exchange_dm is not self.dm:
            errors[1] = self._errors_between(dm, self._exchange_dm)[1]
        return self._model.coherence * errors

    def _hidden_error(self, dm: np.ndarray) -> float:
        """The model's, on the part of the density that it damps away."""
        assert self._overlap is not None
        blocks, spins = self._stack(np.asarray(dm))
        return spins * self._model.biases(blocks - self._model.damped(blocks), self._overlap)[1]

    def are_poor(self, dm: np.ndarray) -> bool:
        return bool(self._model_errors(dm).sum() > self._allowed)

    def due(self, dm: np.ndarray, dm_last: np.ndarray, is_foreseen: bool) -> Purpose | None:
        """The kind of exact build that should be made now, if any.

        What is left to go is about one more step, so a short one says that an anchor would last.
        But where the model's solution lies far from the true one, the first anchor cannot last, and
        comes early to save cycles. The later ones are cheap increments of it, unless damping hides
        so much of the density that they would not be cheap. Then the first need only be rough.
        """
        step, model = self._errors_between(dm, dm_last).sum(), self._model
        had_rough = self._rough_dm is not None
        early = _EARLY_STEP * (_FORESEEN if is_foreseen and not had_rough else 1)
        if self.dm is None and step < early and model.is_biased:
            if had_rough or self._hidden_error(dm) < _MOST_HIDDEN:
                return Purpose.ANCHOR
            self._rough_dm = np.array(dm)
            return Purpose.ROUGH_ANCHOR
        short = self._allowed / (2 if is_foreseen and not model.is_biased else 20)
        if step >= (_EARLY_STEP if is_foreseen and self.dm is not None else short):
            return None
        errors = self._model_errors(dm)
        # Nor need the model's solution be found more closely than the next anchor will move it.
        moved = _MOVED * errors.sum() / model.coherence
        if errors.sum() <= self._allowed or step >= max(short, moved):
            return None
        lasts = self.may_split and errors[1] < _EXCHANGE_SHARE * self._allowed
        return Purpose.COULOMB_ANCHOR if lasts else Purpose.ANCHOR
