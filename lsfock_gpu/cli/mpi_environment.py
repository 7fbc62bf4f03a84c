"""Notice an MPI launcher without loading MPI."""

import os
from typing import NamedTuple


class Launch(NamedTuple):
    rank: int = 0
    size: int = 1
    by_slurm: bool = False  # whose tasks may just as well be jobs of their own


def _numbers(rank: str, size: str) -> tuple[int, int] | None:
    words = os.environ.get(rank, ""), os.environ.get(size, "")
    return (
        (int(words[0]), int(words[1])) if all(x.isascii() and x.isdigit() for x in words) else None
    )


def slurm_tasks() -> int:
    """In this step. A batch script has SLURM_NTASKS too, and is one task."""
    return (_numbers("SLURM_PROCID", "SLURM_STEP_NUM_TASKS") or (0, 1))[1]


def launcher() -> Launch:
    """A Slurm step counts only if it has a process manager for MPI, and is no interactive shell."""
    for prefix in ("OMPI_COMM_WORLD", "MV2_COMM_WORLD"):
        if found := _numbers(f"{prefix}_RANK", f"{prefix}_SIZE"):
            return Launch(*found)
    by_hydra = "MPI_LOCALNRANKS" in os.environ  # MPICH's own launcher
    if "SLURM_PTY_PORT" in os.environ and not by_hydra:
        return Launch()
    found = _numbers("PMI_RANK", "PMI_SIZE") or _numbers("PMIX_RANK", "SLURM_STEP_NUM_TASKS")
    return Launch(*found, by_slurm=slurm_tasks() > 1 and not by_hydra) if found else Launch()
