import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from lsfock_gpu.densities.parts import RealParts


@given(st.integers(1, 100), st.lists(st.sampled_from([-1, 0, 1]), max_size=4), st.booleans())
def test_parts_add_up_to_their_matrices(size, symmetries, is_complex):
    real, imaginary = np.random.default_rng(size).normal(size=(2, len(symmetries), size, size))
    dm = real + 1j * imaginary if is_complex else real
    dm = dm + np.array(symmetries)[:, None, None] * dm.transpose(0, 2, 1)
    parts = RealParts(dm, 0, True)
    for n, matrix in enumerate(parts.matrices):
        assert matrix.any() and (matrix == (1 if n < parts.symmetric else -1) * matrix.T).all()
    assert np.allclose(parts.combine(list(parts.matrices), 0.5), dm, rtol=0, atol=1e-14)
    assert len(RealParts(dm, 0, False).matrices) == parts.symmetric


def test_a_small_change_is_not_split_for_the_noise_of_the_whole_density():
    change, noise = np.random.default_rng(0).normal(size=(2, 1, 9, 9))
    change = 1e-7 * (change + change.transpose(0, 2, 1))
    for size, parts in ((1e-16, 1), (1e-9, 2)):
        assert len(RealParts(change + size * noise, 1, True, is_change=True).matrices) == parts
