"""Slabs that stay in video memory, checked and with their indices inflated."""

import threading
from contextlib import suppress

import numpy as np

from lsfock_gpu.errors import DeviceError
from lsfock_gpu.gpu.driver import Buffer, Card, Pinned, Stream
from lsfock_gpu.gpu.tables import Placed, index_starts, make_table
from lsfock_gpu.gpu.workspace import Workspace
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.slab import Header, RemoteSlab, Slab

_CHUNK_BYTES = 256 << 20


class _PinnedSlab(Slab):
    """The device inflates the indices itself, so only the stored bytes are kept."""

    def __init__(self, slab: Slab) -> None:
        super().__init__(slab.header, slab.image, [])
        self._pinned = Pinned(slab.image)


def resident_bytes(header: Header) -> int:
    return header.body_bytes() + index_starts(header.blocks)[-1]


class Resident:
    """Takes video memory a chunk at a time, so that a small store leaves the card free."""

    def __init__(self, card: Card, room: int, most_bytes: int) -> None:
        self._card, self._unallocated = card, room
        self._chunk_bytes = min(_CHUNK_BYTES, most_bytes)
        self._stream, self._lock = Stream(card), threading.Lock()
        self._chunks: list[Buffer] = []
        self._left = 0  # in the last chunk
        self._slabs: list[Placed] = []
        self._table: Buffer | None = None

    @property
    def room(self) -> int:
        return max(self._left, self._unallocated)

    def take(self, number: int, slab: Slab | RemoteSlab) -> bool:
        """Copy a whole slab in if it fits. Any thread may call this, between builds."""
        try:
            return self._take(number, slab)
        except DeviceError:  # the next build meets it again, or else does without this room
            self._left = self._unallocated = 0
            return False

    def _take(self, number: int, slab: Slab | RemoteSlab) -> bool:
        header, size = slab.header, resident_bytes(slab.header)
        with self._lock, self._card.current():
            if size > self.room:
                return False
            if not size:
                return True
            if size > self._left:
                try:
                    self._chunks.append(
                        Buffer(min(max(size, self._chunk_bytes), self._unallocated))
                    )
                except MemoryError:  # another program took it
                    self._unallocated = 0
                    return False
                self._left = self._chunks[-1].size
                self._unallocated -= self._left
            body = self._chunks[-1].address + self._chunks[-1].size - self._left
            indices = [body + header.body_bytes() + n for n in index_starts(header.blocks)[:-1]]
            if isinstance(slab, Slab):
                self._stream.upload(body, slab.image[fmt.PAGE : header.file_bytes])
                for block, index, address in zip(header.blocks, slab.indices, indices, strict=True):
                    self._stream.upload(address, index[: block.index_bytes])
            else:
                self._stream.copy(body, slab.address, header.body_bytes())
                for block, address in zip(header.blocks, indices, strict=True):
                    self._stream.copy(address, slab.address + block.index_offset, block.index_bytes)
            self._stream.finish()
            self._slabs.append(Placed(number, header, header.blocks, body, indices))
            self._left, self._table = self._left - size, None
            return True

    def pin(self, slab: Slab) -> Slab:
        with suppress(DeviceError), self._card.current():
            return _PinnedSlab(slab)
        return slab

    def contract(self, panels_of: list[slice], workspace: Workspace) -> None:
        if not self._slabs:
            return
        if self._table is None:
            table, self._items = make_table(self._slabs, panels_of)
            self._table = Buffer(table.nbytes)
            self._stream.upload(self._table.address, table.view(np.uint8))
            self._stream.finish()
        self._stream.wait_for(workspace.ready)
        workspace.contract(self._stream, self._table.address, len(self._slabs), self._items)
        workspace.stream.wait_for(self._stream.record())

    def close(self) -> None:
        self._chunks, self._slabs, self._table = [], [], None
        self._left = self._unallocated = 0
