"""A GPU as a device: video memory, then pinned host memory, then the disk, then recomputing."""

from collections.abc import Callable, Container, Iterator
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from lsfock_gpu.cpu.device import Outcome
from lsfock_gpu.densities.layout import Densities
from lsfock_gpu.errors import DamageError, DeviceError, LsfockError
from lsfock_gpu.gpu.driver import Card
from lsfock_gpu.gpu.resident import Resident
from lsfock_gpu.gpu.ring import MOST_SLOTS, SLOT_BYTES, Incoming, Ring
from lsfock_gpu.gpu.workspace import Workspace, bytes_per_density
from lsfock_gpu.runtime.units import size_text
from lsfock_gpu.slabs.factory import SlabFactory
from lsfock_gpu.slabs.tiers import SlabTiers
from lsfock_gpu.spelling import option
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.slab import Header, Slab, inflated_checksums

_UNSOUND = DamageError("its index points outside it, or was inflated wrongly")
_MOST_DENSITIES = 64
_LEAST_SLOT_BYTES = 1 << 20
STORE_SHARE = 0.7  # of what is left; the other stages need the rest
_DRIVER_SHARE, _DRIVER_BYTES = 0.2, 1 << 30  # left to nvCOMP and the driver: the lesser of these


def _checksums(header: Header, origin: Path | Slab) -> np.ndarray:
    """Of a file, only the pages of its compressed indices are read."""
    try:
        image = origin.image if isinstance(origin, Slab) else _indices_of(header, origin)
        return inflated_checksums(header, image[fmt.PAGE :])
    except (OSError, DamageError):  # no index has these, so the slab will be looked into
        return np.ones((fmt.CLASSES, 2), np.uint64)


def _indices_of(header: Header, path: Path) -> np.ndarray:
    image = np.zeros(header.file_bytes, np.uint8)
    with path.open("rb", buffering=0) as file:
        for block in header.blocks:
            if block.codec == fmt.ZSTD:
                start = file.seek(fmt.PAGE + block.index_offset)
                file.readinto(image[start : fmt.PAGE + block.offset + block.size].data)
    return image


class Gpu:
    name = "gpu"

    def __init__(
        self,
        card: Card,
        factory: SlabFactory,
        numbers: list[int],
        cache: int | None,
        host_limit: int,
        sharing: int,
    ) -> None:
        """`host_limit` densities fit the host's memory, and `sharing` processes use this card."""
        self._card, self._factory = card, factory
        self._inflated: dict[int, np.ndarray] = {}  # by slab, as in `Incoming`
        each, sizes = bytes_per_density(factory), factory.plan.most_bytes[numbers]
        with card.current():
            free = card.free_bytes()
            free = int(free - min(_DRIVER_SHARE * free, _DRIVER_BYTES)) // sharing
            self._most_densities = max(1, min(_MOST_DENSITIES, host_limit, free // 8 // each))
            left = free - self._most_densities * each - factory.panels.slots.nbytes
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
                self._workspace = Workspace(card, factory, self._most_densities)
                self._ring = Ring(card, slots, slot_bytes)
            except MemoryError as error:
                raise LsfockError(
                    f"the GPU has {size_text(free)} to spare, and this job needs "
                    f"{size_text(free - min(left, 0))} or more. Free it, or use "
                    f"{option('device', 'cpu')}."
                ) from error
            self.video = Resident(
                card,
                int(left * STORE_SHARE) if cache is None else min(cache, left),
                int(sizes.sum()),
            )

    def most_densities(self) -> int:
        return self._most_densities

    def _made(self, numbers: list[int], make: Callable[[int], Slab]) -> Iterator[Incoming]:
        """Slabs that the CPU's threads make while the device works, a few ahead of it."""
        with closing(self._factory.pool.ahead(make, numbers)) as slabs:  # type: ignore[type-var]
            for number, slab in zip(numbers, slabs, strict=True):
                yield Incoming(number, slab.header, slab, _checksums(slab.header, slab))

    def _run(self, slabs: Iterator[Incoming]) -> dict[int, DamageError]:
        """Returns the slabs that were skipped, each with what seemed to be wrong."""
        with closing(slabs):  # type: ignore[type-var]
            suspects = self._ring.run(slabs, self._factory.panels.of_slab, self._workspace)
        suspects = dict.fromkeys(self._workspace.unsound_slabs(), _UNSOUND) | suspects
        if suspects:
            self._workspace.clear_unsound()
        for number in suspects:
            self._inflated.pop(number, None)
        return suspects

    def _incoming(self, tiers: SlabTiers, numbers: Container[int]) -> Iterator[Incoming]:
        origins: dict[int, tuple[Header, Path | Slab]] = {
            n: (header, tiers.files.path(n))
            for n, header in tiers.streamed().items()
            if tiers.files
        }
        origins |= {n: (slab.header, slab) for n, slab in tiers.cached.items()}
        new = [n for n in origins if n in numbers and n not in self._inflated]
        found = self._factory.pool.map(lambda n: _checksums(*origins[n]), new)
        self._inflated.update(zip(new, found, strict=True))
        for number, (header, origin) in origins.items():
            if number in numbers:
                yield Incoming(number, header, origin, self._inflated[number])
        missing, classes = [n for n in tiers.missing() if n in numbers], self._classes
        yield from self._made(missing, lambda number: tiers.recompute(number, classes))

    def _settle(self, tiers: SlabTiers, suspects: dict[int, DamageError]) -> None:
        """Only the CPU can say that a slab is damaged. Anything else is the device's fault."""
        damaged = [number for number in suspects if tiers.is_damaged(number)]
        sound = suspects.keys() - damaged
        left = self._run(self._made(damaged, lambda n: tiers.mend(n, suspects[n])))
        left |= {number: suspects[number] for number in sound}
        if not self._card.without_nvcomp and set(left.values()) == {_UNSOUND}:
            self._card.without_nvcomp = "nvCOMP returned wrong bytes"
            left = self._run(self._incoming(tiers, left))
        if left:
            number, error = min(left.items())
            raise DeviceError(
                f"sound integrals fail their checks on the GPU (slab {number}: {error})"
            )

    def contract(self, tiers: SlabTiers, densities: Densities) -> Outcome:
        workspace, self._classes = self._workspace, densities.classes
        read = sum(header.body_bytes(self._classes) for header in tiers.streamed().values())
        with self._card.current():
            workspace.begin(densities)
            self.video.contract(tiers.factory.panels.of_slab, workspace)
            if suspects := self._run(self._incoming(tiers, set(tiers.numbers))):
                self._settle(tiers, suspects)
            return workspace.end(read)

    def close(self) -> None:
        with suppress(DeviceError), self._card.current():
            self.video.close()
            del self._ring, self._workspace
