"""Which pairs of batches are far: their clouds do not overlap, and multipoles converge."""

from typing import NamedTuple

import numpy as np

from lsfock_gpu.integrals.primitive_coulomb import SPREAD
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.runtime.threads import ThreadPool

SPLIT_ORDER = 16  # series are summed to a higher order than this
WIDEST_RATIO = 0.8  # of the two radii to the distance
_SLACK = 3  # thresholds that the series' bound may be at SPLIT_ORDER
_LEAST_SHARE = 0.2  # of the store; less does not repay the far field's own work
_LEAST_SPAN = 18.0  # bohr
_ROWS = 16


class Clouds(NamedTuple):
    """Charge distributions, each inside a sphere."""

    sphere: np.ndarray  # [item, (x, y, z, radius)]
    charge: np.ndarray  # bounds that of any one function pair, its multipoles included


def batch_clouds(source: Source) -> Clouds:
    extents = source.batch_extents
    return Clouds(extents.sphere, extents.moments @ 0.5 ** np.arange(extents.moments.shape[1]))


def allowed_error(threshold: float) -> float:
    return _SLACK * threshold


def find_far(source: Source, threshold: float, pool: ThreadPool) -> np.ndarray | None:
    """Bits [batch, batch // 8], set below the diagonal; None if too little is far."""
    if np.linalg.norm(np.ptp(source.sites.centre, axis=0)) < _LEAST_SPAN:
        return None
    tables, (sphere, charge) = source.tables, batch_clouds(source)
    leaders, classes = tables.batch_starts[:-1], tables.pair_class[tables.batch_starts[:-1]]
    spread = np.maximum.reduceat(tables.primitives[:, SPREAD], tables.first_primitive[leaders])
    # Range separation widens every cloud: beyond that, the operator is 1/r or nothing.
    spread += 0.5 / tables.omega**2 if tables.omega else 0
    columns = (
        *sphere.T,
        spread,
        tables.class_order[classes],
        np.log(charge + 1e-300),
        np.log(source.batch_extents.schwarz + 1e-300),
    )
    table, functions = np.array(columns, np.float32), np.diff(tables.class_row)[classes]
    far = np.zeros((source.batches, -(-source.batches // 8)), np.uint8)
    floor, allowed = float(np.log(threshold)), float(np.log(allowed_error(threshold)))

    def fill(first: int) -> tuple[float, float]:
        end = min(first + _ROWS, source.batches)
        own, others = table[:, first:end, None], table[:, None, :end]
        distance = np.sqrt(((own[:3] - others[:3]) ** 2).sum(0)) + 1e-6
        radii, spreads, orders, charges, bounds = own[3:] + others[3:]
        gap, decay = np.maximum(distance - radii, 1e-6), np.maximum(bounds - floor, 0)
        # A polynomial stands before the Gaussian of a cloud with angular momentum.
        apart = gap**2 >= spreads * (decay + 0.5 * orders * np.log(3 + 6 * decay / (orders + 1)))
        ratio, size = radii / distance + 1e-6, charges - np.log(gap)
        converging = (ratio < WIDEST_RATIO) & (size + (SPLIT_ORDER + 1) * np.log(ratio) < allowed)
        below = np.arange(end) < np.arange(first, end)[:, None]
        bits = np.packbits(is_far := apart & converging & below, axis=1, bitorder="little")
        far[first:end, : bits.shape[1]] = bits
        stored = np.clip(size - floor, 0, decay) * below * functions[:end]
        return (stored * is_far).sum(1) @ functions[first:end], stored.sum(1) @ functions[first:end]

    saved, whole = np.sum(pool.map(fill, range(0, source.batches, _ROWS)), axis=0)
    return far if saved > _LEAST_SHARE * whole else None
