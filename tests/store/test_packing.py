"""The packer against the plain reader, and the checksum, on arbitrary data."""

import zlib
from pathlib import Path

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from lsfock_gpu.simd.control import span
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.checks import checksum
from lsfock_gpu.store.packing import Packer, new_staging
from lsfock_gpu.store.slab import Label, Slab
from tests.support import reader

seeds = st.integers(0, 2**32)


def pack(staging, values, rows):
    packer = Packer(staging, rows * 0 + 1)
    for row in span(rows):
        packer.add(0, row, values.row(row))
    packer.close_tile(0, 0)
    return packer.result()


pack.__name__ += f"_{zlib.crc32(Path(__file__).read_bytes())}"  # or an edit here meets old code
pack = kernel(pack)


@given(st.lists(st.integers(0, 60), min_size=1, max_size=300), seeds, st.booleans())
def test_rows_of_any_width_come_back_rounded(widths, seed, compress):
    random, top = np.random.default_rng(seed), 2.0 ** (np.array(widths)[:, None] - 1)
    edges = random.choice([-1, -0.5, 0, 0.5], (len(top), 32)) + top * random.choice([-1, 1], 32)
    values = np.where(
        random.random(top.shape) < 0.3, edges, top * random.uniform(-1, 1, edges.shape)
    )
    staging = new_staging(1, 4096, 8)
    slab = Slab.from_staging(staging, 1, pack(staging, values, len(values)), compress)
    data = slab.header.to_page(Label("", "", 0)) + slab.image[fmt.PAGE :].tobytes()

    decoded = np.zeros_like(values)
    for magnitude, _, k, l, width, found in reader.rows(data):
        np.add.at(decoded, 32 * k + l, found)
        assert magnitude == 0 or width.max() <= fmt.MOST_WIDTH[magnitude]
    assert (decoded == np.rint(values)).all()
    assert slab.header.nonzero == np.count_nonzero(decoded)
    assert len(Slab.from_image(slab.header, slab.image, 5, 1).indices) == len(slab.header.blocks)


@given(seeds, st.integers(1, 5), st.booleans())
def test_the_checksum_sees_a_flipped_bit_and_moved_words(seed, pages, zeros):
    random = np.random.default_rng(seed)
    data = random.integers(0, 1 if zeros else 256, pages * fmt.PAGE, np.uint8)
    before = checksum(data)
    assert before == reader.checksum(data.tobytes())
    data[random.integers(len(data))] ^= 1 << random.integers(8)
    assert len({before, checksum(data), checksum(np.roll(data, 8))}) == 3
