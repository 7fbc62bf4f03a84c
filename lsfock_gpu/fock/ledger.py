"""What any source of J and K keeps account of."""

import time
from typing import NamedTuple

import numpy as np

from lsfock_gpu.errors import InputError, LsfockError


class Build(NamedTuple):
    seconds: float
    bytes_read: int
    integrals_used: int
    bytes_used: int  # of the classes that screening let through, wherever they came from
    finished: float  # by the clock, which orders the builds of several stores


class RankStatistics(NamedTuple):
    """What one process holds and has done."""

    device: str
    threads: int
    slabs: int
    nonzero: int
    bytes: int
    cached_bytes: int
    disk_bytes: int
    recomputed_nonzero: int
    reused: bool
    store_seconds: float  # set-up and waiting for other ranks included
    making_seconds: float
    build_seconds: float


class Ledger:
    key: str
    threshold: float
    stack_limit: int  # densities in one pass
    statistics: list[RankStatistics]

    def __init__(self, functions: int) -> None:
        self.functions, self._closed = functions, False
        self.builds: list[Build] = []

    def record(self, start: float, read: int = 0, used: int = 0, size: int = 0) -> None:
        now = time.perf_counter()
        self.builds.append(Build(now - start, read, used, size, now))

    def prolong(self, start: float) -> None:
        """The last build went on from `start` until now."""
        last, now = self.builds[-1], time.perf_counter()
        self.builds[-1] = last._replace(seconds=last.seconds + now - start, finished=now)

    def checked(self, dm: np.ndarray) -> np.ndarray:
        if self._closed:
            raise LsfockError("these integrals are closed. Make a new FockBuilder.")
        try:
            dm = np.asarray(dm)
        except ValueError as error:
            raise InputError("each density of a stack must have the same shape.") from error
        if dm.shape[-2:] != (self.functions,) * 2 or dm.dtype.kind not in "iufc":
            raise InputError(
                f"a density must be numbers of shape (..., {self.functions}, {self.functions}), "
                f"not {dm.dtype} of shape {dm.shape}."
            )
        if not np.isfinite(dm).all():
            raise InputError("the density holds NaN or infinity. Check where it came from.")
        return dm.astype(np.result_type(dm, np.float64), copy=False)
