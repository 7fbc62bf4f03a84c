"""Time the stages of a build apart, on a store that is wholly on disk."""

import time
from collections.abc import Callable

import numpy as np

from lsfock_gpu.fock.cpu import Device
from lsfock_gpu.fock.densities import Request, prepare, unblock
from lsfock_gpu.fock.shelf import Shelf
from lsfock_gpu.fock.streaming import READERS
from lsfock_gpu.reporting import Reporter
from lsfock_gpu.store.format import CLASSES
from lsfock_gpu.store.memory import page_aligned
from lsfock_gpu.store.probe import drop_from_page_cache
from lsfock_gpu.store.slab import Slab
from lsfock_gpu.threads import Crew

Timer = Callable[[], float]  # does a stage once, and returns its seconds for the whole store


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


class Stages:
    def __init__(self, shelf: Shelf, dm: np.ndarray) -> None:
        assert shelf.files is not None
        self._shelf, self._files = shelf, shelf.files
        self._request = Request(np.ascontiguousarray(dm)[None], 1, True, False)

    def shelf(self, on_disk: bool, cache: int = 0, fitting: int | None = None) -> Shelf:
        """Another view of the store: all of it, or a random part of at most `fitting` bytes."""
        whole = self._shelf
        numbers = np.random.default_rng(0).permutation(whole.numbers).tolist()
        if fitting is not None:
            sizes = np.cumsum([whole.on_disk[n].memory_bytes for n in numbers])
            numbers = numbers[: max(int(np.searchsorted(sizes, fitting, "right")), 1)]
        shelf = Shelf(whole.recipe, Reporter(), sorted(numbers))
        shelf.nonzero, shelf.cache_room = {n: whole.nonzero[n] for n in shelf.numbers}, cache
        if on_disk:
            shelf.files, shelf.on_disk = whole.files, {n: whole.on_disk[n] for n in shelf.numbers}
        return shelf

    def _scale(self, shelf: Shelf) -> float:
        return sum(self._shelf.nonzero.values()) / max(sum(shelf.nonzero.values()), 1)

    def reading(self) -> Timer:
        headers, numbers = self._shelf.on_disk, self._shelf.numbers
        buffers = [
            page_aligned(max(h.file_bytes for h in headers.values())) for _ in range(READERS)
        ]

        def read(number: int) -> None:
            buffer = buffers.pop()
            self._files.read(number, buffer[: headers[number].file_bytes])
            buffers.append(buffer)

        def once() -> float:
            drop_from_page_cache(self._files, numbers)
            return timed(lambda: Crew(READERS).map(read, numbers))

        return once

    def checking(self, cached: Shelf) -> Timer:
        """Checksums and inflating the indices: what streaming adds to the arithmetic."""
        recipe = cached.recipe

        def check(slab: Slab) -> None:
            Slab.from_image(slab.header, slab.image, CLASSES, recipe.plan.domains, CLASSES)

        return lambda: (
            self._scale(cached) * timed(lambda: recipe.crew.map(check, cached.cached.values()))
        )

    def building(self, shelf: Shelf, device: Device) -> Timer:
        """One unscreened J and K."""
        recipe = shelf.recipe

        def build() -> None:
            densities = prepare(recipe.blocking, self._request, 0.0, recipe.step)
            unblock(recipe.blocking, densities, recipe.step, *device.contract(densities)[:2])

        def once() -> float:
            drop_from_page_cache(self._files, list(shelf.streamed()))
            return self._scale(shelf) * timed(build)

        return once
