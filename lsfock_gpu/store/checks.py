"""The checks that stand between stored bytes and the kernels that trust them."""

import numpy as np

from lsfock_gpu.simd.control import Cell, break_if, span
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.values import WIDTH, Pointer, Traced, select, splat
from lsfock_gpu.store import format as fmt

_STREAMS = 8


@kernel
def _checksum(data: Traced, size: Traced) -> Traced:
    """The format's checksum of `size` bytes: a sum over words, each keyed by its place."""
    words, lanes = data.view(np.uint64), 8
    keys = np.arange(1, lanes + 1, dtype=np.uint64) * np.uint64(fmt.CHECKSUM_STEP)
    first_keys, step = Pointer.constant(keys).load(0, lanes), int(keys.view(np.int64)[-1])
    # Memory delivers several streams faster than one.
    length, total = size // (8 * _STREAMS), Cell(splat(0, np.int64, lanes))
    cells = [Cell(first_keys + n * (length // lanes) * step) for n in range(_STREAMS)]
    for offset in span(0, length, lanes):
        for n, key in enumerate(cells):
            words.prefetch(n * length + offset + 64)
            x = words.load(n * length + offset, lanes) ^ key.value
            total.value += (x & 0xFFFFFFFF) * x.shift_in_zeros(32) + x
            key.value += step
    return total.value.reduce("add")


def checksum(data: np.ndarray) -> int:
    """The sum of x + low(x) high(x) mod 2^64, where x is 64-bit word n xor (n + 1) CHECKSUM_STEP.

    `data` is bytes, a multiple of 512 of them. Any change within one 32-bit word changes the sum.
    """
    return _checksum(data, len(data)) % 2**64


@kernel
def index_is_sound(
    index: Traced,
    magnitude: Traced,
    panels: Traced,
    tiles: Traced,
    rows: Traced,
    word_rows: Traced,
    domains: Traced,
) -> Traced:
    """Whether every offset that the index leads to lies in its block. Reads 64 bytes past it."""
    layout = fmt.index_layout(panels, tiles)
    segments = (index + layout.segments).view(np.uint32)
    headers, pairs = (index + layout.headers).view(np.uint16), index.view(np.uint16)
    last = segments + fmt.SEGMENT_FIELDS * panels * tiles
    sound = Cell((last[fmt.ROWS] == rows) & (last[fmt.BITS] <= 32 * (word_rows - 1)))
    for tile in span(tiles):
        sound.value &= (pairs[2 * tile] < domains) & (pairs[2 * tile + 1] <= pairs[2 * tile])
    lane = Pointer.constant(np.arange(WIDTH, dtype=np.int16)).row(0)
    least = Pointer.constant(np.array(fmt.LEAST_WIDTH))[magnitude]
    first_high = select(magnitude == 0, fmt.FIRST_HIGH_CODE, 16)
    for n in span(panels * tiles):
        this, following = segments + fmt.SEGMENT_FIELDS * n, segments + fmt.SEGMENT_FIELDS * (n + 1)
        start, end = this[fmt.ROWS], following[fmt.ROWS]
        sound.value &= (start <= end) & (end <= rows) & (end - start <= fmt.SEGMENT_ROWS)
        break_if(~sound.value)
        bits = Cell(splat(0, np.int16))
        for row in span(start, end, WIDTH):
            code = (headers.load(row, WIDTH) >> fmt.CODE_SHIFT) & 15
            width = code + least
            for step, high in enumerate(fmt.HIGH_WIDTHS):
                width = select(code == first_high + step, high, width)
            bits.value += select(lane < end - row, width, 0)
        total = bits.value.to(np.int32).reduce("add")
        sound.value &= following[fmt.BITS] - this[fmt.BITS] == total
    return sound.value
