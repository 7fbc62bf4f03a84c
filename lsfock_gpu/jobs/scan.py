"""A relaxed scan. Its points are frames of an XYZ file, from which a stopped scan resumes."""

import hashlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pyscf.data import nist

from lsfock_gpu.geometry.constraints import Constraints, Scan, independent
from lsfock_gpu.jobs.relaxation import Wishes, relax
from lsfock_gpu.jobs.walk import Walk
from lsfock_gpu.molecule.writing import xyz_frame
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.store.files import write_whole

_TITLE = re.compile(r".* energy=(\S+) value=(\S+) optimized=([TF]) scan=(\w+)")


class ScanPoint(NamedTuple):
    value: float
    energy: float
    positions: np.ndarray  # of every atom, in bohr
    failure: str | None
    frame: str


def constraints_along(scan: Scan, others: Constraints, positions: np.ndarray) -> list[Constraints]:
    """Of each point. Any contradiction is refused now."""
    each = (others._replace(held=((scan.coordinate, x), *others.held)) for x in scan.values)
    return [independent(x, positions) for x in each]


def scan_name(*problem: object) -> str:
    """Only the very same problem is resumed."""
    return hashlib.sha256(repr(problem).encode()).hexdigest()[:16]


def finished_points(path: Path, name: str, scan: Scan, atoms: int) -> list[ScanPoint]:
    """Those that the file has, up to the first that failed."""
    lines = path.read_text(errors="replace").splitlines() if path.is_file() else []
    points = []
    for value, first in zip(scan.values, range(0, len(lines), atoms + 2), strict=False):
        frame = lines[first : first + atoms + 2]
        try:
            title = _TITLE.fullmatch(frame[1])
            positions = np.array([row.split()[1:] for row in frame[2:]], float) / nist.BOHR
            energy = float(title[1]) if title and title.groups()[2:] == ("T", name) else np.nan
        except (IndexError, ValueError):
            break
        if positions.shape != (atoms, 3) or not np.isfinite([energy, positions.sum()]).all():
            break
        points.append(ScanPoint(value, energy, positions, None, "\n".join([*frame, ""])))
    return points


def run_scan(
    walk: Walk,
    scan: Scan,
    each: list[Wishes],
    done: list[ScanPoint],
    file: tuple[Path | None, str],
    reporter: Reporter,
) -> Iterator[ScanPoint]:
    """The points after those that are `done`. `file` is where all go, and the scan's name."""
    (path, name), frames = file, [point.frame for point in done]
    start = done[-1].positions[walk.real] if done else walk.positions
    for value, wishes in list(zip(scan.values, each, strict=True))[len(done) :]:
        failure = relax(walk, start, wishes, None, reporter)
        if not walk.steps:
            return
        solution, start = walk.result.solution, walk.positions
        title = f" value={value:g} optimized={'F' if failure else 'T'} scan={name}"
        frames.append(xyz_frame(solution.mol, solution.energy, title))
        if path:
            write_whole(path, "".join(frames).encode(), sync=True)
        yield ScanPoint(value, solution.energy, solution.mol.atom_coords(), failure, frames[-1])
