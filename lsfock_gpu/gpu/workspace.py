"""The densities and sums of a build, which stay on the device from its start to its end."""

import numpy as np

from lsfock_gpu.cpu.device import Outcome
from lsfock_gpu.densities.layout import Densities
from lsfock_gpu.gpu import kernels
from lsfock_gpu.gpu.driver import Buffer, Card, Stream
from lsfock_gpu.slabs.factory import SlabFactory
from lsfock_gpu.store import format as fmt

_MATRICES = {"double_": 8, "single": 4, "coulomb": 8, "exchange": 8}  # bytes an element


def bytes_per_density(factory: SlabFactory) -> int:
    return sum(_MATRICES.values()) * factory.plan.slots**2


class Workspace:
    def __init__(self, card: Card, factory: SlabFactory, most_densities: int) -> None:
        plan, self.stream = factory.plan, Stream(card)
        self.domains, self._slabs = plan.domains, len(plan)
        sizes = {
            name: size * most_densities * plan.slots**2 for name, size in _MATRICES.items()
        } | {
            "weight": 8 * most_densities,
            "peaks": 8 * plan.slots * plan.domains,
            "between": 8 * plan.domains**2,
            "slots": factory.panels.slots.nbytes,
            "unsound": 4 * len(plan),
            "used": 8,
        }
        self._buffers = {name: Buffer(size) for name, size in sizes.items()}
        self._at = {name: buffer.address for name, buffer in self._buffers.items()}
        self.unsound = self._at["unsound"]
        self.stream.upload(self._at["slots"], factory.panels.slots)
        self.stream.finish()

    def begin(self, densities: Densities) -> None:
        """Other streams must wait for `ready`."""
        self.densities, at, stream = densities, self._at, self.stream
        self._record = record = np.zeros(1, kernels.DENSITIES)
        for name in kernels.DENSITIES.names or ():
            record[name] = at[name] if name in at else getattr(densities, name)
        for name in ("double_", "single", "weight", "peaks", "between"):
            stream.upload(at[name], getattr(densities, name.rstrip("_")))
        stream.zero(at["coulomb"], densities.double[: densities.coulomb_count].nbytes)
        stream.zero(at["exchange"], densities.double[: densities.exchange_count].nbytes)
        stream.zero(at["used"], 8)
        self.clear_unsound()

    def clear_unsound(self) -> None:
        self.stream.zero(self.unsound, 4 * self._slabs)
        self.ready = self.stream.record()

    def contract(self, stream: Stream, table: int, slabs: int, items: int) -> None:
        densities, at = self.densities, self._at
        split = densities.first_single
        for single, first, end in ((False, 0, split), (True, split, fmt.CLASSES)):
            if first < min(end, densities.classes) and items:
                variant = kernels.contraction(single, densities.stack, densities.exchange_count > 0)
                stream.launch(
                    variant,
                    (items, -(-densities.stack // variant.stack)),
                    np.uint64(table),
                    np.uint32(slabs),
                    self._record,
                    *(np.uint64(at[name]) for name in ("slots", "unsound")),
                    np.int32(first),
                    np.int32(min(end, densities.classes)),
                    np.uint64(at["used"]),
                )

    def unsound_slabs(self) -> list[int]:
        """Those that the index check made the contraction skip."""
        flags = np.empty(self._slabs, np.uint32)
        self.stream.download(flags, self.unsound)
        self.stream.finish()
        return np.flatnonzero(flags).tolist()

    def end(self, bytes_read: int) -> Outcome:
        densities, used = self.densities, np.zeros(1, np.uint64)
        coulomb = np.empty_like(densities.double[: densities.coulomb_count])
        exchange = np.empty_like(densities.double[: densities.exchange_count])
        for name, array in (("coulomb", coulomb), ("exchange", exchange), ("used", used)):
            self.stream.download(array, self._at[name])
        self.stream.finish()
        del self.densities
        return Outcome(coulomb, exchange, int(used[0]), bytes_read)
