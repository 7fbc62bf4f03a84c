"""A source's pairs on the card. They stay there for as long as the source lives."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lsfock_gpu.integrals.bounds import Extents
from lsfock_gpu.integrals.hermite import ENGINE_MOMENTUM, hermite_count
from lsfock_gpu.integrals.primitive_coulomb import COUNTS, STRENGTH, TAIL
from lsfock_gpu.integrals.sites import ranges, starts_of
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.offload.engine import REALS, centres_of
from lsfock_gpu.offload.programs import Program, records
from lsfock_gpu.simd.values import WIDTH

if TYPE_CHECKING:
    from lsfock_gpu.gpu.work import Work

ORDERS = 2 * ENGINE_MOMENTUM + 1  # that a pair may have
_SPARE = 8 * hermite_count(2 * ENGINE_MOMENTUM)  # a run may read past the last pair's charges


def layout_programs() -> list[Program]:
    return [Program("layouts.cu", "spread", real) for real in REALS]


def in_both_precisions(work: "Work", array: np.ndarray) -> dict[str, Any]:
    double = work.upload(array, np.float64)
    return {"double": double, "float": narrowed(work, double, array.size)}


def narrowed(work: "Work", double: Any, count: int) -> Any:
    job = {"given": double, "out": (single := work.empty(count, np.float32)), "count": count}
    work.launch_threads(Program("layouts.cu", "convert", "float"), count, job)
    return single


def far_bits(work: "Work", source: Source) -> dict[str, Any]:
    tables = source.tables
    far = work.upload(tables.far) if tables.far_bytes else None
    return {"far": far, "far_bytes": tables.far_bytes}


class CardPairs:
    """The `Pairs` record, with the primitives' centres and their coefficients as on the host."""

    def __init__(self, work: "Work", source: Source) -> None:
        tables, pairs, sites = source.tables, source.pairs, source.sites
        self.orders = tables.class_order[tables.pair_class]
        self.functions = sites.size[pairs.a] * sites.size[pairs.b]
        self.pair_of = np.repeat(np.arange(len(pairs.a)), pairs.depth)  # each primitive
        first, firsts = tables.batch_starts[:-1], starts_of(sites.size)
        depths = np.maximum.reduceat(pairs.depth, first)
        self.batch_orders, first_layer = self.orders[first], starts_of(depths)
        lane_rows = starts_of(depths * pairs.terms[first])
        dense = starts_of(pairs.depth * self.functions * COUNTS[self.orders])
        self.lane_rows, self.dense_count = int(lane_rows[-1]), int(dense[-1]) + _SPARE
        layers = ranges(first_layer[tables.pair_batch], pairs.depth)

        def of_layers(column: int) -> Any:
            largest = np.zeros(first_layer[-1])
            np.maximum.at(largest, layers, pairs.primitives[:, column])
            return work.upload(largest, np.float32)

        pair_records = records(
            "pairs.cuh",
            "Pair",
            first_value=tables.first_value[:-1],
            first_dense=dense[:-1],
            a=pairs.a,
            b=pairs.b,
            rows=sites.size[pairs.a],
            columns=sites.size[pairs.b],
            first_row=firsts[pairs.a],
            first_column=firsts[pairs.b],
            slot_a=tables.site_slot[pairs.a],
            slot_b=tables.site_slot[pairs.b],
            order=self.orders,
            batch=tables.pair_batch,
            first_primitive=tables.first_primitive[:-1],
            depth=pairs.depth,
            class_row=tables.class_row[tables.pair_class],
            least_spread=tables.least_spread,
        )
        batch_records = records(
            "pairs.cuh",
            "Batch",
            first_lane_row=lane_rows[:-1],
            first=first,
            end=tables.batch_starts[1:],
            first_layer=first_layer[:-1],
            depth=depths,
            least_spread=np.minimum.reduceat(tables.least_spread, first),
        )
        self.record = {
            "pairs": work.upload(pair_records),
            "batches": work.upload(batch_records),
            "functions": work.upload(sites.functions, np.int32),
            "term_starts": work.upload(tables.term_starts, np.int32),
            "term_hermite": work.upload(tables.term_hermite, np.int32),
            "tails": work.upload(pairs.primitives[:, TAIL], np.float32),
            "layer_strengths": of_layers(STRENGTH),
            "layer_tails": of_layers(TAIL),
            "number": len(pairs.a),
            "size": len(sites.functions),
        }
        self.centres = {x: work.upload(centres_of(pairs.primitives, x)) for x in REALS}
        self.values = work.upload(pairs.values)

    @classmethod
    def of(cls, work: "Work", source: Source) -> "CardPairs":
        return work.card.kept(source.sites, cls, lambda: cls(work, source))

    def spread(self, work: "Work", given: Any, axes: int, real: str, dense: Any = None) -> Any:
        """Numbers [primitive, term, axis] as [layer, term, axis, lane]; and into `dense`."""
        program = Program("layouts.cu", "spread", real)
        by_lane = work.zeros(self.lane_rows * axes * WIDTH, program.dtype)
        job = {"pairs": self.record, "given": given, "by_lane": by_lane, "dense": dense}
        work.launch_threads(program, len(self.orders), job | {"axes": axes})
        return by_lane


class CardBlocks:
    """What whole blocks of integrals need besides: their coefficients' layouts, and bounds."""

    def __init__(self, work: "Work", source: Source) -> None:
        pairs, tables, self.of_real = CardPairs.of(work, source), source.tables, {}
        for real, size in zip(REALS, (4, 8), strict=True):
            dense = work.zeros(pairs.dense_count * size)
            self.of_real[real] = {
                "pairs": pairs.record,
                "centres": pairs.centres[real],
                "by_lane": pairs.spread(work, pairs.values, 1, real, dense),
                "dense": dense,
            }
        self.tiles = {
            "tile_starts": work.upload(tables.tile_starts, np.int32),
            "tile_pairs": work.upload(tables.tile_pairs, np.int32),
            "tile_domains": work.upload(source.tile_domains, np.int32),
        }
        self.screen = self.tiles | {
            "pairs": pairs.record,
            "of_pairs": _extents(work, tables.pair_extents),
            "of_tiles": _extents(work, tables.tile_extents),
            "orders": tables.orders,
        }
        self.kets_of_tiles = np.zeros((len(source.tile_domains), ORDERS), np.int64)  # by order
        tile_of = np.repeat(np.arange(len(source.tile_domains)), np.diff(tables.tile_starts))
        np.add.at(self.kets_of_tiles, (tile_of, pairs.orders[tables.tile_pairs]), 1)
        self.most_functions = np.zeros(ORDERS, np.int64)
        np.maximum.at(self.most_functions, pairs.orders, pairs.functions)

    @classmethod
    def of(cls, work: "Work", source: Source) -> "CardBlocks":
        return work.card.kept(source.sites, cls, lambda: cls(work, source))


def _extents(work: "Work", extents: Extents) -> dict[str, Any]:
    """In single precision, with spheres that cover its rounding."""
    sphere = extents.sphere.copy()
    sphere[:, 3] += 2.0**-22 * np.abs(sphere).sum(1)
    parts = extents._replace(sphere=sphere)._asdict()
    return {name: work.upload(x, np.float32) for name, x in parts.items()}
