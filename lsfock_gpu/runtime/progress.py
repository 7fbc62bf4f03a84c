"""Show how far a long kernel is, from the tasks that its threads have taken."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.threads import ThreadPool

_LOOK = 2.0  # seconds between looks; a kernel that is seen twice is long


def _watch(pool: ThreadPool, reporter: Reporter, name: str, over: threading.Event) -> None:
    seen, is_shown = None, False
    while not over.wait(_LOOK):
        if (running := pool.launched) is not seen:
            if is_shown:
                reporter.progress(name, 1)
            seen, is_shown = running, False
        elif running:
            costs, tasks = running
            if not is_shown:
                reporter.progress(name, 0)
            done, is_shown = max(int(tasks.begun[0]) - pool.size, 0), True
            own = costs[tasks.order] if isinstance(costs, np.ndarray) else np.ones(costs)
            reporter.progress(name, float(np.clip(own[:done].sum() / own.sum(), 1e-3, 0.999)))
    if is_shown:
        reporter.progress(name, 1)


@contextmanager
def kernels_shown(pool: ThreadPool, reporter: Reporter, name: str) -> Iterator[None]:
    over = threading.Event()
    watcher = threading.Thread(target=_watch, args=(pool, reporter, name, over), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        over.set()
        watcher.join()
