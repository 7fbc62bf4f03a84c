"""Every integral in the files is within 1.5 thresholds of libcint's, and so J and K agree."""

import numpy as np
import pytest

from lsfock_gpu import FockBuilder
from tests.support import reader
from tests.support.commands import python
from tests.support.molecules import WATER, densities, exact_jk, make

pytestmark = pytest.mark.slow

TWO = "He 0 0 0; Ne 0.4 0.7 1.1"


def shells(*momenta):
    return {
        "He": [[l, [0.9, 0.7], [0.35, 0.5]] for l in momenta],
        "Ne": [[l, [2.1, 1]] for l in momenta],
    }


CASES = {
    "s and p": lambda: make("water:3"),
    "d": lambda: make(basis="6-31g**"),
    "Cartesian d": lambda: make(basis="6-31g**", cart=True),
    "f": lambda: make(TWO, shells(0, 1, 2, 3)),
    "Cartesian f and g": lambda: make(TWO, shells(3, 4), cart=True),
    "g": lambda: make(TWO, shells(0, 2, 4)),
    "Rydberg g": lambda: make(TWO, {x: [[4, [y, 1]]] for x, y in (("He", 4e-4), ("Ne", 9e-3))}),
    "along an axis": lambda: make("He 0.3 0 0.2; Ne 0.3 1.1 0.2", shells(0, 1, 2, 3)),
    "Cartesian, in an atom": lambda: make("He 1 2 3", shells(0, 1, 2, 3), cart=True),
    "h": lambda: make(TWO, shells(0, 1, 5)),
    "Cartesian h": lambda: make(TWO, shells(0, 5), cart=True),
    "general contraction": lambda: make("Li 0 0 0; H 0 0.3 1.6", "ano@3s2p"),
    "an atom split over domains": lambda: make("Ne", "cc-pvqz"),
    "diffuse": lambda: make(basis="aug-cc-pvdz"),
    "ghosts": lambda: make(WATER + "; ghost-O 0 0 3; ghost-H 0 1 3.5"),
    "core potential": lambda: make("H 0 0 0; I 0 0 1.6", "def2-svp", ecp={"I": "def2-svp"}),
    "tight core": lambda: make("Zn 0 0 0; He 0 0 2", "def2-svp"),
    "one electron": lambda: make("H", "sto-3g", spin=1),
    "a chain": lambda: make("li-chain:8", "sto-3g"),
    "60,000 Å apart": lambda: make("Ne 0 0 0; Ne 0 0 60000", "cc-pvdz"),
    "far from the origin": lambda: make("Li 900 -700 500; H 900.3 -700 501.5", "cc-pvdz"),
}


def worst_error(mol, threshold):
    with FockBuilder(mol, threshold=threshold, store="store", device="cpu") as builder:
        return np.abs(reader.integrals(builder) - mol.intor("int2e")).max() / threshold


@pytest.mark.parametrize("case", CASES)
def test_integrals_and_their_contraction(case):
    mol = CASES[case]()
    assert worst_error(mol, 1e-10) <= 1.5
    dm = densities(mol)
    with FockBuilder(mol, store="store", device="cpu") as builder:
        # Errors of up to 1.5e-10 with random signs, over N^2 elements of order one.
        assert np.abs(builder.jk(dm) - exact_jk(mol, dm)).max() < 3e-10 * mol.nao


@pytest.mark.parametrize("threshold", [1e-2, 1e-4, 1e-6, 1e-8, 1e-12])
@pytest.mark.parametrize("case", ["s and p", "f", "g", "Rydberg g", "diffuse", "a chain"])
def test_other_thresholds(case, threshold):
    assert worst_error(CASES[case](), threshold) <= 1.5


@pytest.mark.parametrize("omega", [0.33, -0.11, 5.0])
@pytest.mark.parametrize("case", ["s and p", "f", "h", "a chain"])
def test_attenuated_integrals(case, omega):
    mol = CASES[case]()
    with mol.with_range_coulomb(max(omega, 0)):
        expected = mol.intor("int2e")
    if omega < 0:  # libcint's own erfc is less precise than the difference
        with mol.with_range_coulomb(-omega):
            expected -= mol.intor("int2e")
    mol.omega = omega
    with FockBuilder(mol, store="store", device="cpu") as builder:
        assert np.abs(reader.integrals(builder) - expected).max() <= 1.5e-10


@pytest.mark.parametrize(
    ("distance", "ss", "pp"),
    [
        (0.6, 6.554181989463915e-1, 5.482973740079550e-1),
        (1, 4.980644757727490e-1, 4.322272962735285e-1),
        (2, 2.645470381932461e-1, 2.489481693180657e-1),
        (4, 1.322943123099960e-1, 1.300701033377158e-1),
        (6, 8.819620820666761e-2, 8.752217465970426e-2),
        (60, 8.819620820666759e-3, 8.818934900256092e-3),
        (600, 8.819620820666760e-4, 8.819613960273960e-4),
        (60000, 8.819620820666761e-6, 8.819620819980713e-6),
    ],
)
def test_the_papers_two_centre_integrals(distance, ss, pp):
    basis = {"H": [[0, [0.5, 1]], [1, [0.5, 1]]]}
    mol = make(f"H 0 0 0; H 0 0 {distance / 0.52917724924}", basis, unit="bohr")
    with FockBuilder(mol, threshold=1e-13, store="store", device="cpu") as builder:
        eri = reader.integrals(builder)
    assert [eri[0, 0, 4, 4], eri[1, 1, 5, 5]] == pytest.approx([ss, pp], rel=0, abs=1.5e-13)


def test_kernels_compiled_for_the_plainest_cpu(tmp_path):
    code = """
from tests.integrals.test_against_libcint import CASES, test_integrals_and_their_contraction
test_integrals_and_their_contraction("f")
"""
    python(code, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path / "cache"))
