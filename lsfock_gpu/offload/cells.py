"""Becke's weights on the card, and the forces that come of their change."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from lsfock_gpu.offload.programs import Program
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.xc import becke, moving_weights
from lsfock_gpu.xc.becke import Atoms

if TYPE_CHECKING:
    from lsfock_gpu.gpu.work import Work

WEIGH, _FORCES = (Program("weights.cu", name) for name in ("weigh", "weight_forces"))
_LAUNCH_WORK = 3e7  # points times atoms: a card with a display is watched


def _sweep(
    work: "Work",
    program: Program,
    seen_from: Callable[[int], Atoms],
    arrays: tuple[np.ndarray, np.ndarray, np.ndarray],
    own: dict[str, Any],
) -> list[np.ndarray]:
    """Over points [axis, point], their owners and their numbers. Returns the latter, in pieces."""
    atoms, (points, owner, numbers), found = seen_from(0), arrays, []
    job: dict[str, Any] = own | {
        "positions": work.upload(atoms.position),
        "inverse_distance": work.upload(atoms.inverse_distance),
        "adjustment": work.upload(atoms.adjustment),
        "order": work.upload([seen_from(n).order for n in range(atoms.number)], np.int32),
        "atoms": atoms.number,
        "stratmann": int(atoms.stratmann),
    }
    step = int(_LAUNCH_WORK / atoms.number)
    for part in (slice(n, n + step) for n in range(0, len(owner), step)):
        with work.scope():
            job |= {
                "points": work.upload(points[:, part]),
                "owner": work.upload(owner[part], np.int32),
                "numbers": work.upload(numbers[part]),
                "count": len(owner[part]),
            }
            work.launch_threads(program, job["count"], job)
            found.append(work.download(job["numbers"], job["count"]))
    return found


def weights(
    work: "Work",
    _: ThreadPool,
    seen_from: Callable[[int], Atoms],
    points: list[np.ndarray],
    volumes: list[np.ndarray],
) -> list[np.ndarray]:
    counts = [*map(len, volumes)]
    arrays = np.hstack(points), np.repeat(np.arange(len(counts)), counts), np.concatenate(volumes)
    found = _sweep(work, WEIGH, seen_from, arrays, {"gradient": None, "tolerance": becke.TOLERANCE})
    return np.split(np.concatenate(found), np.cumsum(counts)[:-1])


def weight_forces(
    work: "Work",
    _: ThreadPool,
    seen_from: Callable[[int], Atoms],
    points: np.ndarray,
    owner: np.ndarray,
    energies: np.ndarray,
) -> np.ndarray:
    gradient = work.zeros(3 * (atoms := seen_from(0).number), np.float64)
    own = {"gradient": gradient, "tolerance": moving_weights.TOLERANCE}
    _sweep(work, _FORCES, seen_from, (points, owner, energies), own)
    return work.download(gradient, (atoms, 3))
