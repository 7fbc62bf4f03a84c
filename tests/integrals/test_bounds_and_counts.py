import numpy as np
import pytest

from lsfock_gpu import FockBuilder
from lsfock_gpu.integrals.census import count_integrals
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.threads import ThreadPool
from tests.support import reader
from tests.support.molecules import make


def scattered(seed):
    """Pairs of atoms up to 100 Å apart, with s to f functions from diffuse to tight."""
    random = np.random.default_rng(seed)
    centres = random.normal(size=(3, 3)) * 10 ** random.uniform(0.3, 1.7, (3, 1))
    points = np.vstack([centres, centres + random.normal(size=(3, 3))])
    basis = {
        f"He{n}": [
            [int(l), *([10 ** random.uniform(-1.3, 1), random.normal()] for _ in range(2))]
            for l in sorted(random.choice(4, 2, replace=False))
        ]
        for n in range(6)
    }
    return make(list(zip(basis, points, strict=True)), basis)


@pytest.mark.parametrize("seed", range(1, 5))
def test_the_distance_bound_drops_nothing_above_the_threshold(seed):
    mol = scattered(seed)
    exact = mol.intor("int2e")
    for threshold in (1e-2, 1e-3, 1e-5, 1e-8):
        every_block = {"store": str(threshold), "far_field": "off"}
        with FockBuilder(mol, threshold=threshold, device="cpu", **every_block) as builder:
            assert np.abs(reader.integrals(builder) - exact).max() <= 1.5 * threshold
    # The count has no rounding to hide behind: one dropped integral changes it.
    for cutoff in (1e-2, 1e-4, 1e-7):
        assert (
            count_integrals(mol, [cutoff], ThreadPool(1), Reporter()) == brute(mol, [cutoff])
        ).all()


def test_a_batch_meets_no_more_tiles_in_a_longer_chain():
    def visits(atoms):
        source = Source.arrange(make(f"li-chain:{atoms}", "sto-3g"), 1e-2, 1e-4, ThreadPool(1))
        return max(len(source.tiles_near(batch, 1e-2)) for batch in range(source.batches))

    assert visits(1600) < 1.3 * visits(400)


def brute(mol, cutoffs):
    i, j = np.tril_indices(mol.nao)
    bra, ket = np.tril_indices(len(i))
    atom = np.array([label[0] for label in mol.ao_labels(fmt=False)], np.int8)
    quartets = np.sort([atom[i][bra], atom[j][bra], atom[i][ket], atom[j][ket]], axis=0)
    centres, size = (np.diff(quartets, axis=0) > 0).sum(0), abs(mol.intor("int2e", aosym="s8"))
    return np.array([np.bincount(centres[size >= x], minlength=4) for x in cutoffs])


@pytest.mark.parametrize(
    ("atoms", "basis", "cart"),
    [
        ("water:4", "6-31g", False),
        ("ala:1", "sto-3g", False),
        ("water:2", "6-31g*", True),
        ("water:1", "cc-pvtz", False),
        ("li-sheet:4x3", "sto-3g", False),
        ("He", "sto-3g", False),
        ("He 0 0 0; He 0 0.5 1", {"He": [[0, [1, 1]], [5, [1, 1]]]}, False),
    ],
)
def test_counts_equal_libcints(atoms, basis, cart):
    mol, cutoffs = make(atoms, basis, cart=cart), [1e-8, 1e-6, 1e-4, 3e-3, 1e-2, 1.0]
    assert (count_integrals(mol, cutoffs, ThreadPool(2), Reporter()) == brute(mol, cutoffs)).all()
