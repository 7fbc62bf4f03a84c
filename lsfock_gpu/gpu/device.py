"""A GPU as a device: video memory, then pinned host memory, then the disk, then recomputing."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing

from lsfock_gpu.errors import DamageError, LsfockError
from lsfock_gpu.fock.cpu import Outcome
from lsfock_gpu.fock.densities import Densities
from lsfock_gpu.fock.shelf import Shelf
from lsfock_gpu.gpu.driver import Card, Pinned
from lsfock_gpu.gpu.resident import Resident
from lsfock_gpu.gpu.ring import MOST_SLOTS, SLOT_BYTES, Incoming, Ring
from lsfock_gpu.gpu.workspace import Workspace, bytes_per_density
from lsfock_gpu.store.slab import Slab
from lsfock_gpu.units import size_text

_MOST_DENSITIES = 64
_LEAST_SLOT_BYTES = 1 << 20
_DRIVER_SHARE, _DRIVER_BYTES = 0.2, 1 << 30  # left to nvCOMP and the driver: the lesser of these


class _PinnedSlab(Slab):
    """The device inflates the indices itself, so only the stored bytes are kept."""

    def __init__(self, slab: Slab) -> None:
        super().__init__(slab.header, slab.image, [])
        self._pinned = Pinned(slab.image)


class Gpu:
    name = "gpu"

    def __init__(
        self, card: Card, shelf: Shelf, cache: int | None, host_limit: int, sharing: int
    ) -> None:
        """`host_limit` densities fit the host's memory, and `sharing` processes use this card."""
        self._card, self._shelf, recipe = card, shelf, shelf.recipe
        each, sizes = bytes_per_density(recipe), recipe.plan.most_bytes[shelf.numbers]
        with card.current():
            free = card.free_bytes()
            free = int(free - min(_DRIVER_SHARE * free, _DRIVER_BYTES)) // sharing
            self._most_densities = max(1, min(_MOST_DENSITIES, host_limit, free // 8 // each))
            left = free - self._most_densities * each - recipe.panels.slots.nbytes
            # A slot grows if a slab needs more, so the ring is sized for its largest slabs.
            largest = max(int(sizes.max(initial=0)), _LEAST_SLOT_BYTES)
            slot_bytes = min(
                SLOT_BYTES, max(left // 4, 0) // MOST_SLOTS, int(sizes.sum()) // MOST_SLOTS
            )
            slot_bytes = max(slot_bytes, _LEAST_SLOT_BYTES)
            slots = max(1, min(MOST_SLOTS, left // 2 // max(slot_bytes, largest)))
            left -= slots * max(slot_bytes, largest)
            try:
                if left < 0:
                    raise MemoryError
                self._workspace = Workspace(card, recipe, self._most_densities)
                self._ring = Ring(card, slots, slot_bytes)
            except MemoryError as error:
                raise LsfockError(
                    f"the GPU has {size_text(free)} to spare, and this job needs "
                    f"{size_text(free - min(left, 0))} or more. Free it, or use --device cpu."
                ) from error
            self._resident = Resident(
                card, left if cache is None else min(cache, left), int(sizes.sum())
            )
        shelf.video, shelf.hold = self._resident, _pinning(card)
        shelf.load_caches()

    def most_densities(self) -> int:
        return self._most_densities

    def _made(self, numbers: list[int], make: Callable[[int], Slab]) -> Iterator[Incoming]:
        """Slabs that the CPU's threads make while the device works, a few ahead of it."""
        crew, waiting = self._shelf.recipe.crew, deque[tuple[int, Future[Slab]]]()
        crew.stop[0] = 0
        with ThreadPoolExecutor(crew.size, "lsfock") as pool:
            try:
                while numbers or waiting:
                    while numbers and len(waiting) < 2 * crew.size:
                        waiting.append((numbers[-1], pool.submit(make, numbers.pop())))
                    number, future = waiting.popleft()
                    yield Incoming(number, future.result().header, future.result())
            finally:
                crew.stop[0] = bool(waiting)

    def _run(self, slabs: Iterator[Incoming]) -> dict[int, DamageError]:
        with closing(slabs):  # type: ignore[type-var]
            damage = self._ring.run(slabs, self._shelf.recipe.panels.of_slab, self._workspace)
        unsound = DamageError("its index points outside it")
        return dict.fromkeys(self._workspace.unsound_slabs(), unsound) | damage

    def contract(self, densities: Densities) -> Outcome:
        shelf, workspace, classes = self._shelf, self._workspace, densities.classes
        streamed = shelf.streamed()

        def slabs() -> Iterator[Incoming]:
            for number, header in streamed.items():
                assert shelf.files is not None
                yield Incoming(number, header, shelf.files.path(number))
            for number, slab in shelf.cached.items():
                yield Incoming(number, slab.header, slab)
            yield from self._made(shelf.missing(), lambda number: shelf.recompute(number, classes))

        with self._card.current():
            workspace.begin(densities)
            self._resident.contract(shelf.recipe.panels.of_slab, workspace)
            if damage := self._run(slabs()):
                workspace.clear_unsound()
                if self._run(self._made(list(damage), lambda n: shelf.mend(n, damage[n]))):
                    raise LsfockError(
                        "integrals that were just made fail their checks on the GPU. "
                        "Its memory may be faulty: run 'lsfock-gpu doctor', or use --device cpu."
                    )
            return workspace.end(sum(header.body_bytes(classes) for header in streamed.values()))

    def close(self) -> None:
        with self._card.current():
            self._shelf.video = None
            del self._ring, self._workspace, self._resident


def _pinning(card: Card) -> Callable[[Slab], Slab]:
    def pin(slab: Slab) -> Slab:
        with card.current():
            return _PinnedSlab(slab)

    return pin
