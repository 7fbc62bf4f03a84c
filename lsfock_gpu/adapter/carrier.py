"""Takes a request past PySCF, whose `get_veff` and response functions have no argument for one."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from lsfock_gpu.scf.history import History
from lsfock_gpu.scf.request import FockRequest


class Carrier(threading.local):
    """One for an object of `apply` and its copies. Each thread sees its own calls alone."""

    request = FockRequest()  # what the `get_jk` and the quadrature that PySCF calls next are for
    running: History | None = None  # of the SCF at hand

    def __reduce__(self) -> tuple:
        return Carrier, ()

    @contextmanager
    def carrying(self, request: FockRequest, running: History | None) -> Iterator[None]:
        before = self.request, self.running
        self.request, self.running = request, running
        try:
            yield
        finally:
            self.request, self.running = before
