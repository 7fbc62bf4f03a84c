"""Where slabs lie in video memory, as the records that the kernels read."""

from typing import NamedTuple

import numpy as np

from lsfock_gpu.gpu.kernels import SLAB, TILE_RUN
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.slab import Block, Header

INDEX_ALIGNMENT = 128


class Placed(NamedTuple):
    number: int
    header: Header
    blocks: tuple[Block, ...]  # those that are there
    body: int  # addresses
    indices: list[int]


def index_starts(blocks: tuple[Block, ...]) -> list[int]:
    """Offsets of the blocks' inflated indices when laid end to end, and of their end."""
    sizes = (fmt.padded(block.index_bytes, INDEX_ALIGNMENT) for block in blocks)
    return np.cumsum([0, *sizes]).tolist()


def make_table(slabs: list[Placed], panels_of: list[slice]) -> tuple[np.ndarray, int]:
    """The records, and the number of thread blocks that contract them."""
    table, items = np.zeros(len(slabs), SLAB), 0
    for n, (number, header, blocks, body, indices) in enumerate(slabs):
        records = [(0, 0, 0, 0, 0)] * fmt.CLASSES
        for block, index in zip(blocks, indices, strict=True):
            records[block.magnitude] = (
                body + block.offset,
                index,
                block.size,
                block.rows,
                block.word_rows,
            )
        table[n] = records, number, header.panels, header.tiles, panels_of[number].start, items
        items += header.panels * -(-header.tiles // TILE_RUN)
    return table, items
