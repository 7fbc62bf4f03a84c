"""The CPU as a device: the reference, and the fallback."""

from typing import NamedTuple, Protocol

import numpy as np

from lsfock_gpu.fock.contraction import Piece, contract_one, contract_stack
from lsfock_gpu.fock.densities import Densities
from lsfock_gpu.fock.panel import Sums, new_sums
from lsfock_gpu.fock.shelf import Shelf
from lsfock_gpu.fock.streaming import Stream
from lsfock_gpu.store.slab import Slab


class Outcome(NamedTuple):
    """One pass: j and k as the kernels leave them, and what it took."""

    coulomb: np.ndarray
    exchange: np.ndarray
    integrals_used: int
    bytes_read: int


class Device(Protocol):
    name: str

    def contract(self, densities: Densities) -> Outcome: ...

    def most_densities(self) -> int:
        """How many one pass can take."""

    def close(self) -> None: ...


def contract_slab(slab: Slab, slots: np.ndarray, densities: Densities, sums: Sums) -> int:
    if not slab.indices:
        return 0
    piece = Piece(slab.addresses, slab.indices[0], slab.header.panels, slab.header.tiles, slots)
    return (contract_one if densities.stack == 1 else contract_stack)(piece, densities, sums)


def bytes_per_density(slots: int, threads: int) -> int:
    """Memory for one density of a stack, with `slots` functions after padding."""
    return slots**2 * (44 + 16 * threads)


class Cpu:
    name = "cpu"

    def __init__(self, shelf: Shelf, memory: int) -> None:
        self._shelf, self._memory = shelf, memory
        self._buffers: list[np.ndarray] = []

    def most_densities(self) -> int:
        recipe = self._shelf.recipe
        return max(1, self._memory // bytes_per_density(recipe.plan.slots, recipe.crew.size))

    def contract(self, densities: Densities) -> Outcome:
        recipe = self._shelf.recipe
        panels = recipe.panels

        def work() -> tuple[Sums, int]:
            sums, used = new_sums(densities), 0
            for number, slab in stream.slabs():
                used += contract_slab(slab, panels.slots[panels.of_slab[number]], densities, sums)
            return sums, used

        with Stream(self._shelf, densities.classes, self._buffers) as stream:
            (total, used), *others = recipe.crew.run(work)
        for sums, more in others:
            total.coulomb[...] += sums.coulomb
            total.exchange[...] += sums.exchange
            used += more
        return Outcome(total.coulomb, total.exchange, used, stream.bytes_read)

    def close(self) -> None:
        self._buffers.clear()
