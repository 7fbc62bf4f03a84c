"""What one SCF remembers between builds. It travels with the potential, as `vhf_last` does."""

from typing import Any

import numpy as np

from lsfock_gpu.scf.anchoring import Anchors
from lsfock_gpu.scf.increments import Increments
from lsfock_gpu.xc.history import XcHistory

_ROUGH_CHANGE = 1e-2  # in an element of D; below it, a coarse grid's error would cost a cycle
MOST_ROUGH_BUILDS = 10


class History:
    def __init__(self, rough: bool = False) -> None:
        """`rough` lets the first cycles take shortcuts."""
        self.jk: dict[tuple, Increments] = {}
        self.xc = XcHistory(rough)
        self.builds, self.in_scf = 0, False
        self.anchors: Anchors | None = None  # where the SCF iterates on a coarse store
        self.anchoring: str | None = None  # the kind of anchor that the build at hand is

    def __reduce__(self) -> tuple:
        return History, ()

    def begin_build(self, dm: Any, dm_last: Any) -> None:
        if self.xc.rough and self.builds:
            change = np.abs(np.subtract(dm, dm_last)).max()
            self.xc.rough = bool(change > _ROUGH_CHANGE) and self.builds < MOST_ROUGH_BUILDS
        self.builds, self.xc.stood_in = self.builds + 1, False
