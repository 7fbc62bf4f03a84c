from types import SimpleNamespace

import numpy as np

from lsfock_gpu.runtime.progress import _watch
from lsfock_gpu.runtime.reporting import Reporter


def shown(*looks):
    """Each look finds a kernel, and how many of its tasks are begun."""
    pool, reporter, said, looks = SimpleNamespace(size=1, launched=None), Reporter(), [], [*looks]
    reporter.progress = lambda _, fraction: said.append(fraction)

    def wait(_):
        if not looks:
            return True
        pool.launched, begun = looks.pop(0)
        pool.launched[1].begun = [begun]
        return False

    _watch(pool, reporter, "task", SimpleNamespace(wait=wait))
    return said


def kernel():
    return np.array([1.0, 5.0, 2.0]), SimpleNamespace(order=np.array([1, 2, 0]))


def test_a_long_kernel_is_shown_by_the_cost_of_its_finished_tasks():
    first, second = kernel(), kernel()
    said = shown((first, 1), (first, 2), (first, 3), (second, 1), (second, 2))
    assert said == [0, 5 / 8, 7 / 8, 1, 0, 5 / 8, 1]


def test_short_kernels_are_not_shown():
    assert shown((kernel(), 1), (kernel(), 2), (kernel(), 3)) == []
