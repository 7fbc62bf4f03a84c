"""Takes a demand past PySCF, whose `get_veff` and response functions have no argument for one."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from lsfock_gpu.adapter.guest import FixedAnchors


class Demand(NamedTuple):
    """What the `get_jk` and the quadrature that PySCF calls next are for."""

    tolerance: float = 0.0  # the relative error that a solver can bear in its trial vectors
    rough: bool = False  # they only choose a direction
    refined: bool = False
    anchors: FixedAnchors | None = None  # for the potential of a cycle


class Carrier(threading.local):
    """One for an object of `apply` and its copies. Each thread sees its own calls alone."""

    demand = Demand()
    running: FixedAnchors | None = None  # of the SCF that PySCF's loop is running

    def __reduce__(self) -> tuple:
        return Carrier, ()

    @contextmanager
    def carrying(self, demand: Demand, running: FixedAnchors | None) -> Iterator[None]:
        before = self.demand, self.running
        self.demand, self.running = demand, running
        try:
            yield
        finally:
            self.demand, self.running = before
