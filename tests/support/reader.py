"""A plain NumPy reader of slab files, from docs/store-format.md and without the product's code."""

import hashlib
import struct

import numpy as np
import zstandard

LEAST_WIDTH = 20, 15, 11, 7, 1


def checksum(data):
    x = np.frombuffer(data, "<u8")
    x = x ^ (np.arange(1, len(x) + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15))
    return int((x + (x & 0xFFFFFFFF) * (x >> 32)).sum())


def blocks(data):
    """Each class's number, codec, words [word row, lane] and inflated index."""
    assert data[:12] == b"LSFOCKSL\1\0\0\0"
    assert data[4080:4096] == hashlib.sha256(data[:4080]).digest()[:16]
    start = 4096
    for magnitude in range(5):
        fields = struct.unpack_from("<QQQIIQ64I", data, 88 + 296 * magnitude)
        size, total, _, _, word_rows, codec, *frames = fields
        if size:
            assert size % 4096 == 0 and checksum(data[start : start + size]) == total
            words, at, index = np.frombuffer(data, "<u4", 32 * word_rows, start), 0, b""
            for length in filter(None, frames):
                frame = data[start + words.nbytes + at :][:length]
                index += zstandard.decompress(frame) if codec else frame
                at += -(-length // 16) * 16
            yield magnitude, codec, words.reshape(-1, 32), index
        start += size
    assert start == len(data)


def rows(data):
    """For each class: every row's panel, slots k and l, width, and weighted values [row, lane]."""
    panels, tiles = struct.unpack_from("<II", data, 80)
    for magnitude, _, words, index in blocks(data):
        domains = np.frombuffer(index, "<u2", 2 * tiles).reshape(-1, 2).astype(int)
        segments = np.frombuffer(index, "<u4", 3 * (panels * tiles + 1), 4 * tiles).reshape(-1, 3)
        header = np.frombuffer(index, "<u2", offset=4 * tiles + segments.nbytes).astype(int)
        segment = np.repeat(np.arange(panels * tiles), np.diff(segments[:, 0]))
        panel, tile = np.divmod(segment, tiles)
        code = header >> 10 & 15
        high = (magnitude == 0) & (code >= 13)
        width = np.where(high, 8 << np.maximum(code - 13, 0), LEAST_WIDTH[magnitude] + code)
        word, shift = np.divmod(np.cumsum(width) - width, 32)
        both = words[word].astype(np.int64) << 32 | words[word + 1]
        values = both << shift[:, None] >> (64 - width[:, None])
        scale = np.where(high, 2.0**30, 1) / 2.0 ** (header >> 14)
        k, l = 32 * domains[tile, 0] + (header >> 5 & 31), 32 * domains[tile, 1] + (header & 31)
        yield magnitude, panel, k, l, width, values * scale[:, None]


def integrals(builder):
    """The whole tensor (ij|kl) from the files of a builder's kept store."""
    factory, files = builder._stored.factory, builder._stored.tiers.files
    slots = factory.sites.function_slots(factory.plan.site_slots)
    function = np.full(factory.plan.slots, 10**6)
    function[slots] = np.arange(len(slots))
    eri = np.zeros((len(slots),) * 4)
    for number, own in enumerate(factory.panels.of_slab):
        for _, panel, k, l, _, values in rows(files.path(number).read_bytes()):
            i, j = function[factory.panels.slots[own][panel]].transpose(1, 0, 2)
            where = i, j, function[k, None], function[l, None]
            np.add.at(eri, where, values * np.where(i == j, 0.5, 1))
    for order in ((1, 0, 2, 3), (0, 1, 3, 2), (2, 3, 0, 1)):
        eri = eri + eri.transpose(order)
    return eri * 2 * factory.threshold
