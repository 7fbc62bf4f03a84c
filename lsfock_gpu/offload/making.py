"""Make slabs on the card: their integrals go into rows, which are counted and then packed."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from lsfock_gpu.gpu import kernels
from lsfock_gpu.gpu.tables import Placed, make_table
from lsfock_gpu.integrals.sites import starts_of
from lsfock_gpu.offload.direct import ITEM_BYTES, Lists, block_programs, screening
from lsfock_gpu.offload.engine import Engine
from lsfock_gpu.offload.pairs import CardBlocks, CardPairs, far_bits
from lsfock_gpu.offload.programs import Program, records
from lsfock_gpu.simd.values import WIDTH
from lsfock_gpu.slabs.factory import SlabFactory
from lsfock_gpu.slabs.making import TOLERANCE
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.slab import Block, Header, RemoteSlab

if TYPE_CHECKING:
    from lsfock_gpu.gpu.work import Work

_COUNT, _PACK = (Program("packing.cu", name) for name in ("count_rows", "pack_rows"))
_ROWS_BYTES = 1 << 30
_SUMMING_BLOCKS = 16  # for one checksum


def making_programs(momentum: int) -> list[Program]:
    return [*block_programs("integrals", momentum), _COUNT]


def _laid_out(counts: np.ndarray) -> tuple[Header, np.ndarray, np.ndarray]:
    """From a slab's counts [tile, panel, class, field]: its header, but for the checksums; the
    totals before each segment; and each tile's place among those that have rows."""
    has_rows, panels = counts[..., fmt.ROWS].any((1, 2)), counts.shape[1]
    in_order = counts.swapaxes(0, 1).reshape(-1, *counts.shape[2:]).astype(np.int64)
    before = (np.cumsum(in_order, 0) - in_order).reshape(counts.swapaxes(0, 1).shape)
    tiles, offset, blocks = int(has_rows.sum()), 0, []
    for magnitude, (rows, bits, nonzero) in enumerate(in_order.sum(0).tolist()):
        if rows:
            index = fmt.index_layout(panels, tiles).headers + 2 * rows
            frames = tuple(
                min(index - n, fmt.FRAME_BYTES) for n in range(0, index, fmt.FRAME_BYTES)
            )
            size = fmt.padded((words := (bits + 31) // 32 + 1) * fmt.WORD_ROW_BYTES + index)
            fields = size, 0, nonzero, rows, words, fmt.RAW
            blocks.append(Block(magnitude, offset, *fields, frames, index))
            offset += size
    kept = np.where(has_rows, np.cumsum(has_rows) - 1, -1)
    return Header(panels, tiles, tuple(blocks)), before.swapaxes(0, 1), kept


class _Making:
    def __init__(self, work: "Work", factory: SlabFactory) -> None:
        self._work, self._factory, self._source = work, factory, factory.packer.source
        self._blocks, self._far = CardBlocks.of(work, self._source), far_bits(work, self._source)
        self._lanes = work.card.kept(factory, "lanes", lambda: work.upload(factory.plan.lanes))

    def slabs(self, bra: int, tiles: dict[int, np.ndarray]) -> dict[int, RemoteSlab]:
        """Of bras of one order, each slab with its tiles. Too many for the card are halved."""
        with self._work.scope():
            if made := self._together(bra, tiles):
                return made
        items = list(tiles.items())
        halves = dict(items[: len(items) // 2]), dict(items[len(items) // 2 :])
        return self.slabs(bra, halves[0]) | self.slabs(bra, halves[1])

    def _together(self, bra: int, tiles: dict[int, np.ndarray]) -> dict[int, RemoteSlab]:
        work, factory, numbers = self._work, self._factory, list(tiles)
        counts, visited = [*map(len, tiles.values())], np.concatenate([*tiles.values()])
        slab = np.repeat(np.arange(len(numbers)), counts)
        first, end = np.array(
            [(x.start, x.stop) for x in map(factory.panels.of_slab.__getitem__, numbers)]
        ).T
        kets, panels = self._blocks.kets_of_tiles[visited], (end - first)[slab]
        places, segments = starts_of(kets.sum(1)), starts_of(panels)
        room = work.room(_ROWS_BYTES) if len(numbers) > 1 else np.inf
        if 2 * ITEM_BYTES * places[-1] > room:
            return {}
        visits = records(
            "visits.cuh",
            "Visit",
            slab=slab,
            batch=factory.plan.batch[numbers][slab],
            tile=visited,
            panels=panels,
            first_place=places[:-1],
            first_panel=first[slab],
            first_segment=segments[:-1],
        )
        shared = {"visits": work.upload(visits), "places": work.empty(places[-1], np.uint32)}
        lists, given = Lists(work, self._source, kets.sum(0), 0), work.zeros(1, np.uint64)
        placing = {
            "screen": lists.emptied(self._far, factory.threshold),
            "rows": given,
            "visit_count": len(visits),
            "tolerance": TOLERANCE * factory.threshold,
        }
        work.launch_warps(screening("list_placed"), len(visits), shared | placing)
        size = int(work.download(given, 1, np.uint64)[0]) * WIDTH * 8
        if size > room:
            return {}
        rows = {"rows": work.zeros(size)}
        engine, scale = Engine(work, self._source.tables.omega), {"scale": 1 / factory.step}
        lists.use(engine, "integrals", bra, lambda _: rows | scale)
        packing: dict[str, Any] = shared | rows | self._blocks.tiles
        packing |= dict.fromkeys(("targets", "kept", "slab_tiles")) | {
            "pairs": self._blocks.screen["pairs"],
            "segment_visit": work.upload(np.repeat(np.arange(len(visits)), panels), np.int32),
            "lanes": self._lanes,
            "totals": work.empty(segments[-1] * fmt.CLASSES * fmt.SEGMENT_FIELDS, np.uint32),
            "segments": segments[-1],
        }
        return self._packed(
            numbers, list(zip(counts, (end - first).tolist(), strict=True)), packing
        )

    def _packed(
        self, numbers: list[int], shapes: list[tuple[int, int]], job: dict[str, Any]
    ) -> dict[int, RemoteSlab]:
        """`shapes` are each slab's tiles and panels."""
        from lsfock_gpu.gpu.made import MadeSlab

        work, fields = self._work, (fmt.CLASSES, fmt.SEGMENT_FIELDS)
        work.launch_warps(_COUNT, job["segments"], job)
        counted = work.download(job["totals"], (job["segments"], *fields), np.uint32)
        parts = zip(np.split(counted, np.cumsum(np.prod(shapes, 1))), shapes, strict=False)
        headers, before, kept = zip(
            *(_laid_out(x.reshape(*y, *fields)) for x, y in parts), strict=True
        )
        offsets = starts_of([header.body_bytes() for header in headers]).tolist()
        bodies, targets = (
            work.zeros(offsets[-1]),
            np.zeros((len(numbers), fmt.CLASSES, 3), np.uint64),
        )
        for own, header, offset in zip(targets, headers, offsets, strict=False):
            first_header = fmt.index_layout(header.panels, header.tiles).headers
            for block in header.blocks:
                places = block.offset, block.index_offset, block.index_offset + first_header
                own[block.magnitude] = [bodies.address + offset + x for x in places]
        layout = {
            "totals": work.upload(np.concatenate([x.reshape(-1) for x in before]), np.uint32),
            "targets": work.upload(targets),
            "kept": work.upload(np.concatenate(kept), np.int32),
            "slab_tiles": work.upload([header.tiles for header in headers], np.int32),
        }
        work.launch_warps(_PACK, job["segments"], job | layout)
        placed = [
            Placed(n, header, header.blocks, bodies.address + offset, [0] * len(header.blocks))
            for n, header, offset in zip(numbers, headers, offsets, strict=False)
        ]
        return {
            n: MadeSlab(work.card, header, bodies, offset)
            for n, header, offset in zip(numbers, self._sealed(placed), offsets, strict=False)
        }

    def _sealed(self, slabs: list[Placed]) -> list[Header]:
        """With their blocks' checksums."""
        work, table = self._work, make_table(slabs, self._factory.panels.of_slab)[0]
        buffers = work.upload(table), work.zeros(len(slabs) * fmt.CLASSES, np.uint64)
        grid = _SUMMING_BLOCKS, fmt.CLASSES, len(slabs)
        work.stream.launch(kernels.CHECKSUM, grid, *(np.uint64(x.address) for x in buffers))
        sums = work.download(buffers[1], (len(slabs), fmt.CLASSES), np.uint64).tolist()
        return [
            replace(
                slab.header,
                blocks=tuple(x._replace(checksum=own[x.magnitude]) for x in slab.blocks),
            )
            for slab, own in zip(slabs, sums, strict=True)
        ]


def make_slabs(work: "Work", factory: SlabFactory, numbers: list[int], _: bool) -> list[RemoteSlab]:
    making, made = _Making(work, factory), dict[int, RemoteSlab]()
    orders = CardPairs.of(work, factory.packer.source).batch_orders[factory.plan.batch]
    for bra in np.unique(orders[numbers]).tolist():
        made |= making.slabs(bra, {n: factory.tiles(n) for n in numbers if orders[n] == bra})
    return [made[n] for n in numbers]
