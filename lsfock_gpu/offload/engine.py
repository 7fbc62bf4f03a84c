"""Launch the kernels that rest on `cuda/hermite.cuh`, each warp with the room that it needs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lsfock_gpu.integrals.boys import boys_table
from lsfock_gpu.integrals.hermite import MAX_ORDER, hermite_count
from lsfock_gpu.offload.programs import MOST_THREADS, Program
from lsfock_gpu.simd.values import WIDTH

if TYPE_CHECKING:
    from lsfock_gpu.gpu.work import Work

REALS = "float", "double"
SHARED_BYTES = 48 << 10  # what every card gives a block
_LARGEST_SHARED_ROOM = 16 << 10  # of a tabled kernel; more would leave too few warps running
_ROOMS_BYTES = 256 << 20


def centres_of(records: np.ndarray, real: str) -> np.ndarray:
    """As `Centre`, from rows that start with 1 / exponent and the centre."""
    if real == "double":
        return records[:, :4]
    heads = records[:, :4].astype(np.float32)
    return np.hstack([heads, (records[:, :4] - heads).astype(np.float32)])


class Engine:
    """For one operator, within one scope of a `Work`."""

    def __init__(self, work: "Work", omega: float) -> None:
        self._work = work
        self._rooms: Any = None
        self._boys = {
            real: work.upload(boys_table(MAX_ORDER, dtype))
            for real, dtype in zip(REALS, (np.float32, np.float64), strict=True)
        }
        self._operator = {"blur": omega**-2 if omega else 0.0, "short_range": int(omega < 0)}

    def plan(
        self, program: Program, bra: int, ket: int, own_rows: int, tasks: float
    ) -> tuple[dict[str, Any], tuple[tuple[int], int], int]:
        """The `Engine` record, the grid with a block's threads, and its shared bytes.

        `own_rows` are what the kernel needs beyond `half`.
        """
        card, half = self._work.card, hermite_count(bra) * program.run
        tables = 0 if program.orders else 2 * (bra + ket + 1) + hermite_count(bra + ket)
        size = (rows := half + own_rows + tables) * WIDTH * program.dtype.itemsize
        warps, rooms = int(np.ceil(min(tasks, card.warps))), None
        each = min(card.sizes.block_warps, MOST_THREADS // WIDTH)
        if program.orders or size <= _LARGEST_SHARED_ROOM:
            each = min(each, SHARED_BYTES // size)
            blocks = -(-warps // each)
        else:
            rooms = self._rooms_for(size)
            each = min(each, rooms.size // size)
            blocks = min(-(-warps // each), rooms.size // size // each)
        record = self._operator | {
            "boys": self._boys[program.real],
            "rooms": rooms,
            "bra": bra,
            "ket": ket,
            "room": rows,
            "own_rows": half,
            "table_rows": half + own_rows,
        }
        return record, ((blocks,), each * WIDTH), 0 if rooms else each * size

    def _rooms_for(self, size: int) -> Any:
        if self._rooms is None or self._rooms.size < size:
            wanted = _ROOMS_BYTES * min(self._work.card.warps / 4096, 1)
            self._rooms = self._work.empty(max(self._work.room(wanted), size))
        return self._rooms
