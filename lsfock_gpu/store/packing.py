"""Round rows of 32 values and pack them into each lane's own bit stream, highest bit first.

Rows go to one staging stream for each panel and class. After each tile the streams move to an
arena, and `assemble` joins one class's segments from there into a block.
"""

from typing import NamedTuple

import numpy as np

from lsfock_gpu.simd.control import Cell, continue_if, either, span, when
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.values import WIDTH, Pointer, Traced, bit_length, select
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.memory import sparse_zeros

_CLASS_OF = np.array([sum(width < least for least in fmt.LEAST_WIDTH[:-1]) for width in range(33)])
# Word rows that a tile can need in each class. The odd extra keeps streams in different cache sets.
_ROOM = np.array([64, *fmt.MOST_WIDTH[1:]]) * fmt.TILE // 32 + 3
_STREAM_START, _PANEL_ROOM = np.cumsum(_ROOM) - _ROOM, int(_ROOM.sum())
_HEADER_ROOM = fmt.SEGMENT_ROWS + 32
_WORD_START, _HEADER_START, _PIECE_FIELDS = 3, 4, 5  # after a segment's own three fields


class Staging(NamedTuple):
    words: np.ndarray
    headers: np.ndarray
    counts: np.ndarray  # [panel, class, segment field]
    arena_words: np.ndarray
    arena_headers: np.ndarray
    arena_rows: int  # room in each of the two
    pieces: np.ndarray  # [tile, panel, class, piece field]
    tiles: np.ndarray  # [tile, 2]
    totals: np.ndarray  # [class, segment field]


def new_staging(panels: int, arena_rows: int, segments: int) -> Staging:
    return Staging(
        words=sparse_zeros(panels * _PANEL_ROOM * WIDTH, np.int32),
        headers=sparse_zeros(panels * fmt.CLASSES * _HEADER_ROOM, np.uint16),
        counts=sparse_zeros(panels * fmt.CLASSES * fmt.SEGMENT_FIELDS, np.int64),
        arena_words=sparse_zeros((arena_rows + 1) * WIDTH, np.int32),
        arena_headers=sparse_zeros(arena_rows + WIDTH, np.uint16),
        arena_rows=arena_rows,
        pieces=sparse_zeros(segments * fmt.CLASSES * _PIECE_FIELDS, np.int32),
        tiles=sparse_zeros(2 * segments, np.uint16),
        totals=np.zeros((fmt.CLASSES, fmt.SEGMENT_FIELDS), np.int64),
    )


def _append_bits(words: Pointer, bit: Traced, field: Traced) -> None:
    """Append the leading bits of `field`, whose others are zero, and clear what follows them."""
    row, shift = bit >> 5, bit & 31
    words.set_row(row, words.row(row) | field.shift_in_zeros(shift))
    words.set_row(row + 1, (field << 1) << (31 - shift))


def _count(mask: Traced) -> Traced:
    return mask.lane_bits().apply("ctpop").to(np.int64)


class Packer:
    """Traced: the state of one slab while it is packed."""

    def __init__(self, staging: Traced, panels: Traced) -> None:
        self.staging, self.panels = staging, panels
        self.tiles, self._words_used, self._headers_used = Cell(0), Cell(0), Cell(0)
        self.overflowed = Cell(panels < 0)
        for n in span(fmt.CLASSES * fmt.SEGMENT_FIELDS):
            staging.totals[n] = 0
        for stream in span(panels * fmt.CLASSES):
            self._clear(stream // fmt.CLASSES, stream % fmt.CLASSES)

    def _stream(self, panel: Traced, magnitude: Traced) -> tuple[Pointer, Pointer, Pointer]:
        number, start = panel * fmt.CLASSES + magnitude, Pointer.constant(_STREAM_START)[magnitude]
        return (
            self.staging.words + WIDTH * (panel * _PANEL_ROOM + start),
            self.staging.headers + number * _HEADER_ROOM,
            self.staging.counts + number * fmt.SEGMENT_FIELDS,
        )

    def _clear(self, panel: Traced, magnitude: Traced) -> None:
        words, _, counts = self._stream(panel, magnitude)
        words.set_row(0, 0)
        for field in range(fmt.SEGMENT_FIELDS):
            counts[field] = 0

    def _append(
        self,
        panel: Traced,
        magnitude: Traced,
        header: Traced,
        q: Traced,
        width: Traced,
        nonzero: Traced,
    ) -> None:
        words, headers, counts = self._stream(panel, magnitude)
        rows, bits, before = counts[fmt.ROWS], counts[fmt.BITS], counts[fmt.NONZERO]
        _append_bits(words, bits, q << (32 - width))
        headers[rows] = header
        counts[fmt.ROWS], counts[fmt.BITS] = rows + 1, bits + width
        counts[fmt.NONZERO] = before + nonzero

    def add_narrow(self, panel: Traced, header: Traced, values: Traced) -> None:
        """Add a row that fits 32 bits. `header` lacks only the width code."""
        q = values.apply("rint").to(np.int32)
        nonzero = _count(q != 0)
        with when(nonzero > 0):
            width = _width(q)
            magnitude = Pointer.constant(_CLASS_OF)[width]
            code = width - Pointer.constant(np.array(fmt.LEAST_WIDTH))[magnitude]
            self._append(panel, magnitude, header | (code << fmt.CODE_SHIFT), q, width, nonzero)

    def add(self, panel: Traced, header: Traced, values: Traced) -> None:
        """Add a row of any width."""
        for fits in either(abs(values).reduce("fmax") < 2.0**31 - 1):
            if fits:
                self.add_narrow(panel, header, values)
                continue
            whole = values.apply("rint")
            high = (whole * 2.0**-fmt.HIGH_SHIFT).apply("rint")
            low, high = (whole - high * 2.0**fmt.HIGH_SHIFT).to(np.int32), high.to(np.int32)
            code = fmt.FIRST_HIGH_CODE + sum(
                (_width(high) > width).to(np.int64) for width in fmt.HIGH_WIDTHS[:-1]
            )
            width = Pointer.constant(fmt.ROW_WIDTH)[code]
            self._append(panel, 0, header | (code << fmt.CODE_SHIFT), high, width, 0)
            code = fmt.HIGH_SHIFT + 1 - fmt.LEAST_WIDTH[0]
            header |= code << fmt.CODE_SHIFT
            self._append(panel, 0, header, low, fmt.HIGH_SHIFT + 1, _count(whole != 0))

    def close_tile(self, a: Traced, b: Traced) -> None:
        """Move what was added since the last call to the arena, as the tile of domains a and b."""
        staging, streams, found = self.staging, self.panels * fmt.CLASSES, Cell(0)
        for stream in span(streams):
            panel, magnitude = stream // fmt.CLASSES, stream % fmt.CLASSES
            words, headers, counts = self._stream(panel, magnitude)
            piece = staging.pieces + _PIECE_FIELDS * (self.tiles.value * streams + stream)
            for field in range(fmt.SEGMENT_FIELDS):
                piece[field] = counts[field]
                staging.totals[fmt.SEGMENT_FIELDS * magnitude + field] += counts[field]
            rows, word_rows = counts[fmt.ROWS], (counts[fmt.BITS] + 31) >> 5
            continue_if(rows == 0)
            found.value = 1
            word, header = self._words_used.value, self._headers_used.value
            room = staging.arena_rows
            self.overflowed.value |= (word + word_rows > room) | (header + rows > room)
            with when(~self.overflowed.value):
                piece[_WORD_START], piece[_HEADER_START] = word, header
                for n in span(word_rows):
                    staging.arena_words.set_row(word + n, words.row(n))
                for n in span(0, rows, WIDTH):
                    staging.arena_headers.store(header + n, headers.load(n, WIDTH))
                self._words_used.value, self._headers_used.value = word + word_rows, header + rows
            self._clear(panel, magnitude)
        staging.tiles[2 * self.tiles.value], staging.tiles[2 * self.tiles.value + 1] = a, b
        self.tiles.value += found.value

    def result(self) -> Traced:
        """The number of tiles, or -1 if the arena was too small."""
        return select(self.overflowed.value, -1, self.tiles.value)


def _width(q: Traced) -> Traced:
    return bit_length((q ^ (q >> 31)).reduce("or")) + 1


@kernel
def assemble(
    staging: Traced, magnitude: Traced, panels: Traced, tiles: Traced, block: Traced, index: Traced
) -> None:
    """Write one class's words and index. Writes up to 64 bytes past the index."""
    layout, words = fmt.index_layout(panels, tiles), block.view(np.int32)
    segments = (index + layout.segments).view(np.uint32)
    headers = (index + layout.headers).view(np.uint16)
    for n in span(2 * tiles):
        index.view(np.uint16)[n] = staging.tiles[n]
    totals = [Cell(0) for _ in range(fmt.SEGMENT_FIELDS)]
    words.set_row(0, 0)
    for segment in span(panels * tiles + 1):
        for field, total in enumerate(totals):
            segments[fmt.SEGMENT_FIELDS * segment + field] = total.value
        continue_if(segment == panels * tiles)
        stream = (segment % tiles * panels + segment // tiles) * fmt.CLASSES + magnitude
        piece = staging.pieces + _PIECE_FIELDS * stream
        row, bit = totals[fmt.ROWS].value, totals[fmt.BITS].value
        source = staging.arena_words + WIDTH * piece[_WORD_START]
        for n in span(0, piece[fmt.BITS], 32):
            _append_bits(words, bit + n, source.row(n >> 5))
        for n in span(0, piece[fmt.ROWS], WIDTH):
            headers.store(row + n, staging.arena_headers.load(piece[_HEADER_START] + n, WIDTH))
        for field, total in enumerate(totals):
            total.value += piece[field]
    words.set_row((totals[fmt.BITS].value + 31) >> 5, 0)
