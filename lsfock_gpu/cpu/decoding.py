"""Traced: turn a segment's packed rows back into numbers, on the CPU."""

from typing import Any

import numpy as np

from lsfock_gpu.simd.control import Cell, either
from lsfock_gpu.simd.jit import cpu_has
from lsfock_gpu.simd.values import (
    WIDTH,
    Pointer,
    Traced,
    splat,
)
from lsfock_gpu.store import format as fmt


def _unpack(words: Pointer, bit: Traced, width: Traced) -> Traced:
    """The signed field of `width` bits at position `bit` of each lane's stream."""
    shift = bit & 31
    words = (words + (bit - shift)).pinned()  # a row has as many words as a word has bits
    first, second = words.row(0), words.row(1)
    if not cpu_has("avx512f"):
        second = (words + WIDTH).or_else(shift != 0, words).row(0)  # no shift may be by 32
        return ((first << shift) | second.shift_in_zeros((32 - shift) & 31)) >> (32 - width)
    if not cpu_has("avx512vbmi2"):
        # No funnel shift here, but merging and rotating are one instruction each.
        mask = Pointer.constant((0xFFFFFFFF >> np.arange(32)).astype(np.uint32))[shift]
        first = second = second ^ ((first ^ second) & mask)
    return first.apply("fshl", second, shift) >> (32 - width)


class Segment:
    """Traced: one panel's rows of one class in one tile."""

    def __init__(self, slab: Traced, magnitude: Traced, number: Traced, dtype: Any) -> None:
        layout, self._dtype = fmt.index_layout(slab.panels, slab.tiles), dtype
        index = Pointer.at(slab.addresses[2 * magnitude + 1], np.uint8)
        record = (index + layout.segments).view(np.uint32) + fmt.SEGMENT_FIELDS * number
        following = record + fmt.SEGMENT_FIELDS
        self.rows = following[fmt.ROWS] - record[fmt.ROWS]
        self.nonzero = following[fmt.NONZERO] - record[fmt.NONZERO]
        self.headers = (index + layout.headers).view(np.uint16) + record[fmt.ROWS]
        self._words = Pointer.at(slab.addresses[2 * magnitude], np.int32)
        self._bit = Cell(record[fmt.BITS])
        self._widths = Pointer.constant(fmt.ROW_WIDTH) + 16 * magnitude
        self._least = Pointer.constant(np.array(fmt.LEAST_WIDTH))[magnitude]
        self._scales = Pointer.constant(fmt.ROW_SCALE.astype(dtype)) + 64 * magnitude

    def decode(self, _: Traced, header: Traced) -> Traced:
        """The values of the next row."""
        bit, code = self._bit.value, header >> fmt.CODE_SHIFT
        wide, values = self._dtype == np.float64, Cell(splat(0, self._dtype))
        for ahead in (192, 208) if wide else (192,):
            self._words.prefetch(bit + ahead)
        # Most narrow rows have neither a scale nor an odd width, and are spared the look-ups.
        for by_table in (True,) if wide else either(code >= fmt.FIRST_HIGH_CODE):
            width = self._widths[code & 15] if by_table else self._least + code
            row = _unpack(self._words, bit, width).to(self._dtype)
            values.value = row * self._scales[code] if by_table else row
            self._bit.value = bit + width
        return values.value
