"""What a run of Fock builds remembers from one to the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lsfock_gpu.fock.purpose import Purpose
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.scf.anchoring import Anchors
from lsfock_gpu.scf.increments import Increments
from lsfock_gpu.xc.increments import GridHistory, most_travel

_ROUGH_CHANGE = 1e-2  # in an element of D; below it, a coarse grid's error would cost a cycle
_ROUGH_RESIDUAL = 3e-3  # likewise, where that is known before the step
MOST_ROUGH_BUILDS = 10


class Correction(NamedTuple):
    """One density's potential, from the model and from an anchor."""

    before: Any
    after: Any


class History:
    def __init__(self, conv_tol: float = 0.0, patient: bool = False) -> None:
        """For an SCF: its tolerance, and whether it has the cycles to begin with shortcuts."""
        self.conv_tol, self._patient, self.builds = conv_tol, patient, 0
        self._increments: dict[tuple, Increments] = {}
        self._asked: list[tuple] = []  # in the `get_veff` at hand
        self.in_parts = False
        self.grid = GridHistory()
        self.screened_roughly = False  # in the last build
        self._had_coarse_grid = False  # in the one before
        self.residual: float | None = None  # over the root of the electrons, if it is foreseen
        self.anchors: Anchors | None = None  # where the SCF iterates on a model
        self.precondition: Callable[[np.ndarray, tuple], np.ndarray] | None = None  # in its loop
        self.correction: Correction | None = None  # that DIIS has not heard of yet

    def __reduce__(self) -> tuple:
        return History, ()

    @property
    def took_shortcut(self) -> bool:
        return self.screened_roughly or self.grid.stood_in

    @property
    def leaves_grid(self) -> bool:
        """Whether this build is the first on the fine grid, in an SCF whose steps are foreseen."""
        return self._had_coarse_grid and not self.grid.rough and self.residual is not None

    @property
    def is_outdated(self) -> bool:
        """Whether the earlier cycles would mislead DIIS, in a way that no correction mends."""
        return self.leaves_grid or bool(
            self.correction and self.anchors and self.anchors.has_failed
        )

    def anchor_due(self, dm: Any, dm_last: Any) -> Purpose | None:
        if self.anchors and self.anchors.is_beyond_model(dm):
            return Purpose.EXACT
        if self.anchors and self.builds > 1 and not self.grid.rough:
            return self.anchors.due(dm, dm_last, is_foreseen=self.residual is not None)
        return None

    def begin_potential(self) -> None:
        self._asked = []

    def increments(self, key: tuple, precision: float, pool: ThreadPool) -> Increments:
        """A `get_veff` may ask for several matrices of one kind, and each has its own."""
        self.in_parts |= key in self._asked
        self._asked.append(key)
        return self._increments.setdefault(
            (key, self._asked.count(key)), Increments(precision, pool)
        )

    def begin_build(self, dm: Any, dm_last: Any, is_crude_guess: bool) -> None:
        if not self.builds:
            self.grid.rough = self._patient and is_crude_guess
        elif self.grid.rough:
            if self.residual is None:
                is_far = np.abs(np.subtract(dm, dm_last)).max() > _ROUGH_CHANGE
            else:
                is_far = self.residual > _ROUGH_RESIDUAL
            self.grid.rough = bool(is_far) and self.builds < MOST_ROUGH_BUILDS
        if self.residual is not None and self.residual <= _ROUGH_RESIDUAL:
            self.grid.most_travel = most_travel(self.conv_tol)
        self.builds, self.correction = self.builds + 1, None
        self._had_coarse_grid = self.grid.stood_in
        self.grid.stood_in = self.screened_roughly = False
