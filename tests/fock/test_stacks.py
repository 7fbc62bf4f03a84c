"""Many densities at once, which lie across the lanes."""

import numpy as np
import pytest

from lsfock_gpu import FockBuilder
from tests.support.molecules import densities, exact_jk, make

pytestmark = pytest.mark.slow

MOL = make("water:3", "6-31g*")


@pytest.mark.parametrize(
    "options", [{}, {"cache": 0}, {"threads": 7}, {"threshold": 1e-13}], ids=str
)
@pytest.mark.parametrize(("count", "symmetric"), [(5, True), (16, True), (35, True), (9, False)])
def test_against_libcint(count, symmetric, options):
    dms = densities(MOL, count, symmetric=symmetric) * np.geomspace(1e-3, 1, count)[:, None, None]
    expected = exact_jk(MOL, dms)
    with FockBuilder(MOL, device="cpu", **options) as builder:
        both = builder.jk(dms, int(symmetric))
        alone = builder.jk(dms, 0, with_k=False)[0], builder.jk(dms, 0, with_j=False)[1]
    assert np.abs(np.array([both, alone]) - expected).max() < 200 * options.get("threshold", 1e-10)
