"""The solvers on plain matrices, whose products are as noisy as their tolerance allows."""

import numpy as np
import pytest

from lsfock_gpu.solvers.linear import solve_systems
from lsfock_gpu.solvers.lowest import converge_roots, starts
from lsfock_gpu.solvers.subspace import Subspace
from lsfock_gpu.solvers.trust_region import TrustRegion

SIZE = 300
DIAGONAL = np.linspace(0.3, 8, SIZE)


def matrix(seed, coupling=0.01):
    half = coupling * np.random.default_rng(seed).normal(size=(SIZE, SIZE))
    return np.diag(DIAGONAL) + (half + half.T) / 2


def noisy(matrices, amplification, tolerances):
    random = np.random.default_rng(1)

    def multiply(rows, tolerance):
        tolerances.append(tolerance)
        noise = amplification * tolerance / SIZE**0.5
        return [rows @ x + noise * random.normal(size=rows.shape) for x in matrices]

    return multiply


@pytest.mark.parametrize("amplification", [0, 1e2, 1e4])
@pytest.mark.parametrize("paired", [False, True])
def test_roots_ask_for_better_products_only_when_noise_stalls_them(amplification, paired):
    matrices, tolerances = [matrix(0), matrix(1)][: 1 + paired], []
    space = Subspace(SIZE, noisy(matrices, amplification, tolerances))
    space.extend(starts(DIAGONAL, 3))
    roots = converge_roots(space, DIAGONAL, 3, 1e-4, 100)
    exact = np.sort(np.linalg.eigvals(matrices[-1] @ matrices[0]).real) ** 0.5
    assert roots.residuals[:3].max() <= 1e-4
    assert roots.values[:3] == pytest.approx(exact[:3], abs=2e-5)
    assert (min(tolerances) < 1e-5) == bool(amplification)


@pytest.mark.parametrize("amplification", [0, 1e3, 1e5])
def test_so_do_linear_systems(amplification):
    a, tolerances = matrix(0), []
    sides = np.random.default_rng(2).normal(size=(5, SIZE)) / SIZE**0.5
    found = solve_systems(noisy([a], amplification, tolerances), DIAGONAL, sides, 1e-8, 1, print)
    assert found.error <= 1e-8
    assert np.abs((found.solutions - np.linalg.solve(a, sides.T).T) @ sides.T).max() < 1e-4
    assert (min(tolerances) < 1e-5) == bool(amplification)


def test_noise_that_no_tolerance_lessens_is_not_taken_for_a_soft_mode():
    a, random = matrix(0), np.random.default_rng(0)
    sides = random.normal(size=(2, SIZE))

    def multiply(rows, _):
        return [rows @ a + 1e-3 * random.normal(size=rows.shape)]

    found = solve_systems(multiply, DIAGONAL, sides, 1e-10, 1, print)
    assert found.error > 1e-8 and found.least_curvature > 0.1


@pytest.mark.parametrize("shift", [0, 0.5])  # a minimum, and a saddle
@pytest.mark.parametrize("radius", [0.01, 10])
def test_a_trusted_step_gains_what_it_promises(shift, radius):
    a, g = matrix(0) - shift * np.eye(SIZE), 0.01 * np.random.default_rng(3).normal(size=SIZE)
    step, promise = TrustRegion(noisy([a], 0, []), a.diagonal(), g).step(radius)
    assert promise == pytest.approx(g @ step + step @ a @ step / 2) and promise < 0
    if shift or radius < 1:
        assert 0.9 * radius < np.linalg.norm(step) <= radius
    else:
        assert promise == pytest.approx(-g @ np.linalg.solve(a, g) / 2, rel=0.02)
