"""Turning the last orbitals, against a diagonalisation."""

import numpy as np
import pytest
import scipy.linalg

from lsfock_gpu.runtime import dense
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.scf import diis
from lsfock_gpu.scf.rotation import turned_orbitals
from tests.support.commands import run

SIZE, FILLED = 60, 20


def problem(gap, noise):
    random = np.random.default_rng(0)
    orbitals = np.eye(SIZE) + 0.05 * random.normal(size=(SIZE, SIZE))
    inverse, change = np.linalg.inv(orbitals), noise * random.normal(size=(SIZE, SIZE))
    levels = np.linspace(0, 3, SIZE) + gap * (np.arange(SIZE) >= FILLED)
    return (
        inverse.T @ (np.diag(levels) + change + change.T) @ inverse,
        inverse.T @ inverse,
        orbitals,
    )


@pytest.mark.parametrize("noise", [0, 1e-7, 3e-3])
def test_the_occupied_space_is_the_lowest(noise):
    fock, overlap, last = problem(0.3, noise)
    energies, orbitals = turned_orbitals(ThreadPool(2), fock, last, FILLED)
    ours, exact = orbitals[:, :FILLED], scipy.linalg.eigh(fock, overlap)[1][:, :FILLED]
    assert np.abs(orbitals.T @ overlap @ orbitals - np.eye(SIZE)).max() < 1e-13
    assert np.abs(ours @ ours.T - exact @ exact.T).max() < 1e-3 * noise + 1e-13
    assert energies[:FILLED].max() < energies[FILLED:].min()


@pytest.mark.parametrize(("gap", "noise"), [(-0.1, 1e-4), (0.3, 0.1)])
def test_crossing_levels_and_long_steps_are_left_to_lapack(gap, noise):
    fock, _, last = problem(gap, noise)
    assert turned_orbitals(ThreadPool(2), fock, last, FILLED) is None


@pytest.mark.parametrize("threads", [2, 7, 64])
def test_products_in_blocks(threads, monkeypatch):
    monkeypatch.setattr(dense, "_LEAST_WORK", 1)
    a, b = np.random.default_rng(0).normal(size=(2, 90, 50))
    assert np.allclose(dense.product(ThreadPool(threads), a[:5], b.T), a[:5] @ b.T, 0, 1e-13)


def _always_turning():
    real = diis.turned_orbitals

    def turned(*given):
        found = real(*given)
        print("turned" if found else "")
        return found

    diis._TURNED_FROM, diis.turned_orbitals = 0, turned


@pytest.mark.parametrize("options", ["", "--charge 1 --method b3lyp", "--max-cycles 6"])
def test_a_run_ends_with_canonical_orbitals_in_as_many_cycles(options):
    words = "run", "water:1", "--basis", "cc-pvdz", *options.split(), "--json"
    plain, turning = run(*words).json, run(*words, prepare=_always_turning)
    assert "turned" in turning.err
    for key, tolerance in (("energy", 1e-9), ("homo", 1e-6), ("lumo", 1e-6), ("cycles", 1)):
        assert turning.json[key] == pytest.approx(plain[key], abs=tolerance)
