"""A slab in memory: its header, the blocks that were read, and their inflated indices."""

import hashlib
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import zstandard

from lsfock_gpu.errors import DamageError
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.checks import checksum, index_is_sound
from lsfock_gpu.store.memory import SLACK, Allocator, page_aligned
from lsfock_gpu.store.packing import Staging, assemble

# Of a slab's record for the CPU's kernels. Each class has two addresses, of its words and of its
# index, or zeros if it is absent.
PANELS, TILES, TILE_LIST, ADDRESSES = range(4)
RECORD_FIELDS = ADDRESSES + 2 * fmt.CLASSES

_SEAL_BYTES = 16
_LEAST_SAVING = 0.04  # of a block, for zstd: inflating costs more than reading a little more
_codecs = threading.local()  # a zstd context serves one thread


class Label(NamedTuple):
    """Which slab of which store this is."""

    identity: str
    plan: str
    slab: int


class Frame(NamedTuple):
    offset: int  # of its stored bytes, from the end of the header
    size: int
    start: int  # of its inflated bytes, within the index
    length: int


class Block(NamedTuple):
    """The rows of one class: packed words, then the index as stored, then padding."""

    magnitude: int
    offset: int  # from the end of the header
    size: int
    checksum: int
    nonzero: int
    rows: int
    word_rows: int
    codec: int
    frames: tuple[int, ...]  # stored size of each
    index_bytes: int  # once inflated

    @property
    def index_offset(self) -> int:
        return self.offset + self.word_rows * fmt.WORD_ROW_BYTES

    @property
    def content_bytes(self) -> int:
        """Its size without the padding to a page."""
        frames = sum(fmt.padded(size, fmt.FRAME_ALIGNMENT) for size in self.frames)
        return self.word_rows * fmt.WORD_ROW_BYTES + frames

    def placed_frames(self) -> Iterator[Frame]:
        offset = self.index_offset
        for start, size in zip(
            range(0, self.index_bytes, fmt.FRAME_BYTES), self.frames, strict=True
        ):
            yield Frame(offset, size, start, min(fmt.FRAME_BYTES, self.index_bytes - start))
            offset += fmt.padded(size, fmt.FRAME_ALIGNMENT)


def _seal(page: bytes) -> bytes:
    return hashlib.sha256(page[:-_SEAL_BYTES]).digest()[:_SEAL_BYTES]


@dataclass(frozen=True)
class Header:
    panels: int
    tiles: int
    blocks: tuple[Block, ...]  # of the classes that have rows

    def prefix(self, classes: int = fmt.CLASSES) -> tuple[Block, ...]:
        return tuple(block for block in self.blocks if block.magnitude < classes)

    def body_bytes(self, classes: int = fmt.CLASSES) -> int:
        return sum(block.size for block in self.prefix(classes))

    @cached_property
    def file_bytes(self) -> int:
        return fmt.PAGE + self.body_bytes()

    @cached_property
    def memory_bytes(self) -> int:
        return self.file_bytes + sum(b.index_bytes for b in self.blocks if b.codec != fmt.RAW)

    @cached_property
    def nonzero(self) -> int:
        return sum(block.nonzero for block in self.blocks)

    def to_page(self, label: Label) -> bytes:
        record = np.zeros((), fmt.HEADER)
        values = label._asdict() | {"panels": self.panels, "tiles": self.tiles}
        for name, value in (values | {"magic": fmt.MAGIC, "version": fmt.SLAB_VERSION}).items():
            record[name] = value
        for block in self.blocks:
            frames = block.frames + (0,) * (fmt.MAX_FRAMES - len(block.frames))
            fields = (getattr(block, name) for name in (fmt.BLOCK.names or ())[:-1])
            record["blocks"][block.magnitude] = (*fields, frames)
        page = record.tobytes().ljust(fmt.PAGE, b"\0")
        return page[:-_SEAL_BYTES] + _seal(page)

    @classmethod
    def from_page(cls, page: bytes) -> tuple["Header", Label]:
        """Parse a file's first page, and check that its sizes agree with each other."""
        if len(page) != fmt.PAGE or page[-_SEAL_BYTES:] != _seal(page):
            raise DamageError("its header fails its checksum")
        record = np.frombuffer(page, fmt.HEADER, 1)[0]
        if (record["magic"], record["version"]) != (fmt.MAGIC, fmt.SLAB_VERSION):
            raise DamageError("it is not a slab of this format")
        panels, tiles, offset, blocks = int(record["panels"]), int(record["tiles"]), 0, []
        for magnitude, (*fields, sizes) in enumerate(record["blocks"].tolist()):
            size, rows = fields[0], fields[3]
            if size == rows == 0:
                continue
            index_bytes = fmt.index_layout(panels, tiles).headers + 2 * rows
            frames = tuple(sizes[: -(-index_bytes // fmt.FRAME_BYTES)].tolist())
            block = Block._make((magnitude, offset, *fields, frames, index_bytes))
            if not (
                min(rows, tiles, block.word_rows, *frames) > 0
                and index_bytes <= fmt.MAX_FRAMES * fmt.FRAME_BYTES
                and (
                    block.codec == fmt.ZSTD or (block.codec, sum(frames)) == (fmt.RAW, index_bytes)
                )
                and size == fmt.padded(block.content_bytes)
            ):
                raise DamageError("the sizes in its header disagree")
            blocks.append(block)
            offset += size
        names = (record[name].decode("ascii", "replace") for name in ("identity", "plan"))
        return cls(panels, tiles, tuple(blocks)), Label._make((*names, int(record["slab"])))


class RemoteSlab(Protocol):
    """One that a GPU has made, and still holds. Its indices are not compressed."""

    header: Header
    address: int  # of its body

    def on_host(self) -> "Slab": ...

    def write_body(self, path: Path) -> bool:
        """Straight from the device, after the file's first page. False if it cannot."""


class Slab:
    """The first `classes` classes of a slab. `image` has room for the header page in front."""

    def __init__(self, header: Header, image: np.ndarray, indices: list[np.ndarray]) -> None:
        self.header, self.image, self.indices = header, image, indices
        self.record = np.zeros(RECORD_FIELDS, np.int64)
        body, addresses = image.ctypes.data + fmt.PAGE, self.record[ADDRESSES:].reshape(-1, 2)
        for block, index in zip(header.blocks, indices, strict=False):
            addresses[block.magnitude] = body + block.offset, index.ctypes.data
        if indices:  # each of them lists the same tiles
            self.record[:ADDRESSES] = header.panels, header.tiles, indices[0].ctypes.data

    def on_host(self) -> "Slab":
        return self

    @classmethod
    def from_staging(
        cls,
        staging: Staging,
        panels: int,
        tiles: int,
        compress: bool,
        allocate: Allocator = page_aligned,
    ) -> "Slab":
        """Assemble packed rows. Compression is wasted on a slab that never reaches a disk."""
        totals = [
            (n, *map(int, total)) for n, total in enumerate(staging.totals) if total[fmt.ROWS]
        ]
        first_header = fmt.index_layout(panels, tiles).headers
        word_rows = [(bits + 31) // 32 + 1 for _, _, bits, _ in totals]
        room = fmt.PAGE + sum(
            fmt.padded(words * fmt.WORD_ROW_BYTES + first_header + 2 * total[1])
            for words, total in zip(word_rows, totals, strict=True)
        )
        image, offset, blocks, indices = allocate(room), 0, [], []
        for words, (magnitude, rows, _, nonzero) in zip(word_rows, totals, strict=True):
            index_bytes, body = first_header + 2 * rows, image[fmt.PAGE + offset :]
            start = words * fmt.WORD_ROW_BYTES
            assemble(staging, magnitude, panels, tiles, body, index := body[start:])
            codec, sizes = (
                fmt.RAW,
                [
                    min(index_bytes - n, fmt.FRAME_BYTES)
                    for n in range(0, index_bytes, fmt.FRAME_BYTES)
                ],
            )
            end = start + index_bytes
            if compress and (frames := _compressed(index[:index_bytes], _LEAST_SAVING * end)):
                index = np.pad(index[:index_bytes], (0, SLACK))
                joined = b"".join(x + bytes(-len(x) % fmt.FRAME_ALIGNMENT) for x in frames)
                codec, sizes, end = fmt.ZSTD, list(map(len, frames)), start + len(joined)
                body[start:end] = np.frombuffer(joined, np.uint8)
            body[end : (size := fmt.padded(end))] = 0
            fields = size, checksum(body[:size]), nonzero, rows, words, codec
            blocks.append(Block(magnitude, offset, *fields, tuple(sizes), index_bytes))
            indices.append(index)
            offset += size
        return cls(Header(panels, tiles, tuple(blocks)), image[: fmt.PAGE + offset], indices)

    @classmethod
    def from_image(
        cls, header: Header, image: np.ndarray, classes: int, domains: int, vetted: int = 0
    ) -> "Slab":
        """Check bytes that were read, before anything is decoded.

        The indices of the first `vetted` classes were found sound in an earlier read, and their
        checksums show that they are still the same.
        """
        body, indices = image[fmt.PAGE :], []
        for block in header.prefix(classes):
            if checksum(body[block.offset : block.offset + block.size]) != block.checksum:
                raise DamageError(f"block {block.magnitude} fails its checksum")
            index = _inflate(block, body)
            sizes = header.panels, header.tiles, block.rows, block.word_rows, domains
            if block.magnitude >= vetted and not index_is_sound(index, block.magnitude, *sizes):
                raise DamageError(f"the index of block {block.magnitude} points outside it")
            indices.append(index)
        return cls(header, image, indices)


def inflated_checksums(header: Header, body: np.ndarray) -> np.ndarray:
    """[class, (bytes, checksum)] of the compressed indices once inflated; zeros for the others."""
    found = np.zeros((fmt.CLASSES, 2), np.uint64)
    for block in header.blocks:
        if block.codec == fmt.ZSTD:
            padded = np.zeros(fmt.padded(block.index_bytes, fmt.CHECKSUM_BYTES), np.uint8)
            padded[: block.index_bytes] = _inflate(block, body)[: block.index_bytes]
            found[block.magnitude] = block.index_bytes, checksum(padded)
    return found


def _compressed(index: np.ndarray, least_saving: float) -> list[bytes] | None:
    if least_saving >= len(index) / 2:  # zstd seldom saves more
        return None
    if not hasattr(_codecs, "compressor"):
        _codecs.compressor = zstandard.ZstdCompressor(level=1)
    starts = range(0, len(index), fmt.FRAME_BYTES)
    frames = [_codecs.compressor.compress(index[n : n + fmt.FRAME_BYTES].data) for n in starts]
    size = sum(fmt.padded(len(frame), fmt.FRAME_ALIGNMENT) for frame in frames)
    return frames if len(index) - size > least_saving else None


def _inflate(block: Block, body: np.ndarray) -> np.ndarray:
    if block.codec == fmt.RAW:
        return body[block.index_offset :]
    index = np.empty(block.index_bytes + SLACK, np.uint8)
    if not hasattr(_codecs, "decompressor"):
        _codecs.decompressor = zstandard.ZstdDecompressor()
    for offset, size, start, length in block.placed_frames():
        data = body[offset : offset + size].data
        try:
            if zstandard.frame_content_size(data) != length:
                raise DamageError(f"the index of block {block.magnitude} has the wrong size")
            data = _codecs.decompressor.decompress(data)
        except zstandard.ZstdError as error:
            raise DamageError(f"the index of block {block.magnitude} is not zstd") from error
        index[start : start + length] = np.frombuffer(data, np.uint8)
    return index
