"""A ring of buffers through which slabs pass from the disk or the host to the contraction.

Each group of slabs is loaded, then checksummed, then inflated and contracted. The three steps
run on different groups at once, so the host only ever waits for a group behind the newest.
"""

from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lsfock_gpu.errors import DamageError
from lsfock_gpu.gpu import kernels
from lsfock_gpu.gpu.driver import Buffer, Card, Pinned, Stream
from lsfock_gpu.gpu.reading import PinnedRead, Read, has_kvikio
from lsfock_gpu.gpu.tables import Placed, index_starts, make_table
from lsfock_gpu.gpu.workspace import Workspace
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.slab import Header, Slab

MOST_SLOTS, SLOT_BYTES = 6, 64 << 20
_GROUP_SLABS = 64  # each is an open file
_CHECK_BLOCKS = 16  # thread blocks that check one stored block


class Incoming(NamedTuple):
    number: int
    header: Header
    origin: Path | Slab
    inflated: np.ndarray  # [class, (bytes, checksum)] of its compressed indices, by the CPU


class _Slot:
    """A slab's stored blocks are followed by room for their inflated indices."""

    def __init__(self, card: Card, size: int) -> None:
        self._card, self.stream, self.data = card, Stream(card), Buffer(size)
        table_bytes = _GROUP_SLABS * kernels.SLAB.itemsize
        sums_bytes = _GROUP_SLABS * fmt.CLASSES * 8
        self._table, self._host_table = Buffer(table_bytes), Pinned.of_size(table_bytes)
        self._sums, self._host_sums = Buffer(sums_bytes), Pinned.of_size(sums_bytes)
        self._expected, self._host_expected = Buffer(2 * sums_bytes), Pinned.of_size(2 * sums_bytes)
        self._event: Any = None
        self._mirror: Pinned | None = None  # of `data`, where there is no kvikio
        self.empty()

    def empty(self) -> None:
        """Wait for the last kernel that used the buffer: reads are ordered with no stream."""
        if self._event is not None:
            self._event.synchronize()
        self.slabs: list[Placed] = []
        self._reads: dict[int, Read | PinnedRead] = {}
        self._origins: list[Any] = []
        self._inflated: dict[int, np.ndarray] = {}
        self._used = 0

    def load(self, incoming: Incoming, classes: int) -> bool:
        """Start a slab on its way, unless the slot is too full for it."""
        number, header, origin, inflated = incoming
        blocks, size = header.prefix(classes), header.body_bytes(classes)
        starts = index_starts(blocks)
        needed = size + fmt.padded(starts[-1])
        if self.slabs and (self._used + needed > self.data.size or len(self.slabs) == _GROUP_SLABS):
            return False
        if needed > self.data.size:
            del self.data
            self.data = Buffer(needed)
        body = self.data.address + self._used
        self.stream.zero(body + size, needed - size)  # an older index must not pass for this one
        if isinstance(origin, Path) and not has_kvikio():
            if self._mirror is None or len(self._mirror.array) < self.data.size:
                self._mirror = Pinned.of_size(self.data.size)
            pinned = self._mirror.array[self._used :][:size]
            self._reads[number] = PinnedRead(origin, pinned, self.stream, body)
        elif isinstance(origin, Path):
            self._reads[number] = Read(origin, self.data, self._used, size, self._card.task_bytes)
        else:
            self.stream.upload(body, origin.image[fmt.PAGE :][:size])
            self._origins.append(origin)
        indices = [
            body + (block.index_offset if block.codec == fmt.RAW else size + start)
            for block, start in zip(blocks, starts, strict=False)
        ]
        self.slabs.append(Placed(number, header, blocks, body, indices))
        self._used, self._inflated[number] = self._used + needed, inflated
        return True

    def _send_table(self, panels_of: list[slice]) -> None:
        table, self._items = make_table(self.slabs, panels_of)
        self._host_table.array[: table.nbytes] = table.view(np.uint8)
        self.stream.upload(self._table.address, self._host_table.array[: table.nbytes])

    def _check(self, variant: kernels.Variant, *args: np.generic) -> None:
        grid = _CHECK_BLOCKS, fmt.CLASSES, len(self.slabs)
        self.stream.launch(variant, grid, np.uint64(self._table.address), *args)

    def _check_inflated(self, workspace: Workspace) -> None:
        """A block's checksum covers only the bytes that went into the decompressor."""
        expected = np.array([self._inflated[slab.number] for slab in self.slabs])
        staged = self._host_expected.array[: expected.nbytes]
        staged[:] = expected.view(np.uint8).ravel()
        self.stream.upload(self._expected.address, staged)
        addresses = self._table.address, self._expected.address, workspace.unsound
        grid = 1, fmt.CLASSES, len(self.slabs)
        self.stream.launch(kernels.CHECK_INFLATED, grid, *map(np.uint64, addresses))

    def start_checksums(self, panels_of: list[slice], damage: dict[int, DamageError]) -> None:
        while self._reads:
            number, read = self._reads.popitem()
            try:
                read.finish()
            except DamageError as error:
                damage[number] = error
        self._send_table(panels_of)
        self.stream.zero(self._sums.address, self._sums.size)
        self._check(kernels.CHECKSUM, np.uint64(self._sums.address))
        self.stream.download(self._host_sums.array[: self._sums.size], self._sums.address)
        self._event = self.stream.record()

    def contract(
        self, panels_of: list[slice], workspace: Workspace, damage: dict[int, DamageError]
    ) -> None:
        # nvCOMP's behaviour on corrupt input is undefined, so the host sees the checksums first.
        self._event.synchronize()
        sums = self._host_sums.array[: self._sums.size].view(np.uint64).reshape(-1, fmt.CLASSES)
        for slab, found in zip(self.slabs, sums.tolist(), strict=False):
            for block in slab.blocks:
                if found[block.magnitude] != block.checksum:
                    damage.setdefault(
                        slab.number, DamageError(f"block {block.magnitude} fails its checksum")
                    )
        if any(slab.number in damage for slab in self.slabs):
            self.slabs = [slab for slab in self.slabs if slab.number not in damage]
            self._send_table(panels_of)
        if self.slabs:
            base = self.data.address
            frames = [
                (
                    slab.body - base + frame.offset,
                    frame.size,
                    index - base + frame.start,
                    frame.length,
                )
                for slab in self.slabs
                for block, index in zip(slab.blocks, slab.indices, strict=True)
                if block.codec == fmt.ZSTD
                for frame in block.placed_frames()
            ]
            if frames:
                self.stream.inflate(self.data, frames)
            self.stream.wait_for(workspace.ready)
            if frames:
                self._check_inflated(workspace)
            self._check(
                kernels.CHECK_INDEX, np.uint32(workspace.domains), np.uint64(workspace.unsound)
            )
            workspace.contract(self.stream, self._table.address, len(self.slabs), self._items)
        self._event = self.stream.record()
        workspace.stream.wait_for(self._event)

    def abandon(self) -> None:
        """Let whatever is under way end, so that nothing writes to memory that is then freed."""
        for read in self._reads.values():
            with suppress(DamageError):
                read.finish()
        self._reads.clear()
        self.stream.finish()


class Ring:
    def __init__(self, card: Card, slots: int, slot_bytes: int) -> None:
        self._card = card
        self.slots = deque(_Slot(card, slot_bytes) for _ in range(slots))

    def run(
        self, slabs: Iterable[Incoming], panels_of: list[slice], workspace: Workspace
    ) -> dict[int, DamageError]:
        """Contract the slabs, all but the damaged ones, which are returned."""
        loading: deque[_Slot] = deque()
        checking: deque[_Slot] = deque()
        damage: dict[int, DamageError] = {}
        classes, size = workspace.densities.classes, len(self.slots)

        def advance(keep_loading: int, keep_checking: int) -> None:
            while len(loading) > keep_loading:
                loading[0].start_checksums(panels_of, damage)
                checking.append(loading.popleft())
                while len(checking) > keep_checking:
                    checking.popleft().contract(panels_of, workspace, damage)

        try:
            for incoming in slabs:
                if not incoming.header.prefix(classes) or (
                    loading and loading[-1].load(incoming, classes)
                ):
                    continue
                # Two slots are left to the contraction, and one to the checksums.
                advance(max(size - 4, 0), int(size > 2))
                self.slots.rotate()
                self.slots[0].empty()
                self.slots[0].load(incoming, classes)
                loading.append(self.slots[0])
            advance(0, 1)
            for slot in checking:
                slot.contract(panels_of, workspace, damage)
        except BaseException:
            for slot in self.slots:
                slot.abandon()
            raise
        return damage
