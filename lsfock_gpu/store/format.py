"""The slab format: each fact once, for the CPU and the GPU kernels alike."""

from typing import Any, NamedTuple

import numpy as np

VERSION = 2  # of a store whose plan leaves far blocks out; any other is written as version 1
SLAB_VERSION = 1
MAGIC = b"LSFOCKSL"
PAGE = 4096  # unbuffered reads and GPUDirect Storage need this alignment
WORD_ROW_BYTES = 128  # one 32-bit word for each lane

# A row's class is set by its width in bits. Class 0 is widest, and alone needs double precision.
LEAST_WIDTH = (20, 15, 11, 7, 1)
MOST_WIDTH = (62, 19, 14, 10, 6)
CLASSES = len(LEAST_WIDTH)

# A row's 16-bit header, from the lowest bit: l (5), k (5), width code (4), halvings (2).
LOCAL_BITS, CODE_SHIFT, HALVINGS_SHIFT = 5, 10, 14
TILE = 1 << CODE_SHIFT  # function pairs (k, l) in a tile, at most
SEGMENT_ROWS = 2 * TILE

# A value wider than 32 bits takes two rows. The upper part has one of class 0's last three codes.
HIGH_SHIFT, FIRST_HIGH_CODE, HIGH_WIDTHS = 30, 13, (8, 16, 32)
LARGEST_VALUE = 2.0 ** (HIGH_SHIFT + 30)

ROW_WIDTH = (np.array(LEAST_WIDTH)[:, None] + np.arange(16)).astype(np.uint8)  # [class, code]
ROW_WIDTH[0, FIRST_HIGH_CODE:] = HIGH_WIDTHS
ROW_SCALE = np.ones((CLASSES, 4, 16)) * np.array([1, 1 / 2, 1 / 4, 0])[:, None]
ROW_SCALE[0, :, FIRST_HIGH_CODE:] *= 2.0**HIGH_SHIFT  # [class, halvings, code]

# A segment holds one panel's rows in one tile. Its record says where it starts, in running totals.
ROWS, BITS, NONZERO, SEGMENT_FIELDS = 0, 1, 2, 3

RAW, ZSTD = 0, 1  # codecs of a block's index
FRAME_BYTES, MAX_FRAMES = 1 << 16, 64  # many small zstd frames keep a GPU busy

FRAME_ALIGNMENT = 16  # for nvCOMP

CHECKSUM_BYTES = 512  # what is summed is a multiple of this
CHECKSUM_STEP = 0x9E3779B97F4A7C15

BLOCK = np.dtype(
    [
        ("size", "<u8"),
        ("checksum", "<u8"),
        ("nonzero", "<u8"),
        ("rows", "<u4"),
        ("word_rows", "<u4"),
        ("codec", "<u8"),
        ("frames", "<u4", MAX_FRAMES),
    ]
)
HEADER = np.dtype(
    [
        ("magic", "S8"),
        ("version", "<u4"),
        ("slab", "<u4"),
        ("identity", "S32"),
        ("plan", "S32"),
        ("panels", "<u4"),
        ("tiles", "<u4"),
        ("blocks", BLOCK, CLASSES),
    ]
)


class IndexLayout(NamedTuple):
    """Byte offsets within a block's index, which starts with its tiles."""

    segments: Any
    headers: Any


def index_layout(panels: Any, tiles: Any) -> IndexLayout:
    """Works on plain and on traced integers."""
    return IndexLayout(4 * tiles, 4 * tiles + 4 * SEGMENT_FIELDS * (panels * tiles + 1))


def padded(size: int, unit: int = PAGE) -> int:
    return -(-size // unit) * unit
