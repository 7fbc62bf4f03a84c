"""Ways to spoil a store."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.slab import Header
from tests.support.reader import checksum


def slabs(store):
    """Largest first."""
    return sorted(Path(store).glob("*.slab"), key=lambda path: (-path.stat().st_size, path))


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def flip(path, at):
    data = bytearray(path.read_bytes())
    data[at] ^= 0x10
    path.write_bytes(data)


def raw_block(store):
    """A slab's path, and a block of it whose index lies uncompressed."""
    for path in slabs(store):
        for block in Header.from_page(path.read_bytes()[: fmt.PAGE])[0].blocks:
            if block.codec == fmt.RAW:
                return path, block
    raise AssertionError("every index is compressed")


def forge(path, block, at, new):
    """Change bytes of a block's stored index, and make every checksum hold again."""
    data = np.frombuffer(path.read_bytes(), np.uint8).copy()
    header, label = Header.from_page(data[: fmt.PAGE].tobytes())
    body = data[fmt.PAGE :]
    body[block.index_offset + at :][: len(new)] = np.frombuffer(new, np.uint8)
    forged = block._replace(checksum=checksum(body[block.offset :][: block.size].tobytes()))
    blocks = tuple(forged if x.magnitude == block.magnitude else x for x in header.blocks)
    path.write_bytes(replace(header, blocks=blocks).to_page(label) + body.tobytes())
