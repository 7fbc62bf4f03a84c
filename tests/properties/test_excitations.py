"""No low state is missed: against the whole matrices that PySCF's `get_ab` builds."""

from functools import cache

import numpy as np
import pytest
from pyscf import tdscf

from lsfock_gpu import apply
from lsfock_gpu.properties.excitations import excite
from tests.adapter.test_own_changes import ETHYLENE
from tests.support.molecules import WATER, make
from tests.support.solving import as_ours

pytestmark = pytest.mark.slow

SQUARE = "{0} 0 0 0; {1} {2} 0 0; {1} -{2} 0 0"
TRIANGLE = "{0} 0 0 {3}; {1} 0 {2} 0; {1} {4} -{5} 0; {1} -{4} -{5} 0"
TETRAHEDRON = "{0} 0 0 0; H {1} {1} {1}; H -{1} -{1} {1}; H -{1} {1} -{1}; H {1} -{1} -{1}"


def triangle(centre, arm, radius, height=0):
    return TRIANGLE.format(centre, arm, radius, height, radius * 0.75**0.5, radius / 2)


CASES = {
    "ozone": ("O 0 0 0; O 0 1.089 0.667; O 0 -1.089 0.667", 0),
    "ethylene": (ETHYLENE, 0),
    "N2": ("N 0 0 0; N 0 0 1.098", 0),
    "CO": ("C 0 0 0; O 0 0 1.128", 0),
    "F2": ("F 0 0 0; F 0 0 1.41", 0),
    "C2": ("C 0 0 0; C 0 0 1.243", 0),
    "HF": ("F 0 0 0; H 0 0 0.917", 0),
    "water": (WATER, 0),
    "CO2": (SQUARE.format("C", "O", 1.16), 0),
    "BeH2": (SQUARE.format("Be", "H", 1.33), 0),
    "acetylene": ("C 0 0 0.6; C 0 0 -0.6; H 0 0 1.66; H 0 0 -1.66", 0),
    "formaldehyde": ("C 0 0 0; O 0 0 1.21; H 0 0.94 -0.58; H 0 -0.94 -0.58", 0),
    "methane": (TETRAHEDRON.format("C", 0.629), 0),
    "ammonia": (triangle("N", "H", 0.94, 0.38), 0),
    "borane": (triangle("B", "H", 1.19), 0),
    "neon": ("Ne 0 0 0", 0),
    "magnesium": ("Mg 0 0 0", 0),
    "nitrogen": ("N 0 0 0", 3),
    "sodium": ("Na 0 0 0", 1),
    "OH": ("O 0 0 0; H 0 0 0.97", 1),
    "O2": ("O 0 0 0; O 0 0 1.208", 2),
    "methyl": (triangle("C", "H", 1.08), 1),
    "CN": ("C 0 0 0; N 0 0 1.17", 1),
    "NO2": ("N 0 0 0; O 0 1.1 0.46; O 0 -1.1 0.46", 1),
}


@cache
def solved(name, xc="hf"):
    mol = make(CASES[name][0], "6-31g", spin=CASES[name][1])
    mf = mol.HF() if xc == "hf" else mol.KS(xc=xc)
    mf.run(conv_tol=1e-12, max_cycle=200)
    a, b = (tdscf.uhf if mol.spin else tdscf.rhf).get_ab(mf)

    def square(x):
        return x.reshape(x.shape[0] * x.shape[1], -1)

    def whole(x):
        if not mol.spin:
            return square(x)
        return np.block([[square(x[0]), square(x[1])], [square(x[1]).T, square(x[2])]])

    a, b = whole(a), whole(b)
    squares = np.sort(np.linalg.eigvals((a - b) @ (a + b)).real)
    return apply(mf), {True: np.linalg.eigvalsh(a), False: squares}


def check(name, xc, tda, counts):
    mf, expected = solved(name, xc)
    for count in counts:
        states = excite(*as_ours(mf), count, tda, False, 100)
        found = np.array([x.energy if tda else x.energy * abs(x.energy) for x in states])
        assert all(state.converged for state in states)
        assert found == pytest.approx(expected[tda][:count], abs=2e-6), count


@pytest.mark.parametrize("tda", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_the_lowest_one_to_six(name, tda, monkeypatch):
    monkeypatch.setattr("lsfock_gpu.solvers.lowest._ALL_AT_ONCE", 0)
    check(name, "hf", tda, range(1, 7))


@pytest.mark.parametrize(
    ("name", "xc", "tda"),
    [("ethylene", "b3lyp", True), ("N2", "pbe", False), ("O2", "pbe0", False)],
)
def test_functionals(name, xc, tda):
    check(name, xc, tda, (1, 4))


@pytest.mark.parametrize(
    ("name", "tda", "triplets"),
    [
        ("formaldehyde", True, False),
        ("formaldehyde", False, False),
        ("water", False, True),
        ("NO2", False, False),
    ],
)
def test_strengths_and_weights(name, tda, triplets):
    mf = solved(name)[0]
    plain = mf.undo_lsfock()
    theirs = (plain.TDA() if tda else plain.TDHF()).run(nstates=12, singlet=not triplets)
    states = [x for x in excite(*as_ours(mf), 5, tda, triplets, 100) if x.energy > 0.04][:3]
    for state in states:
        n = np.abs(theirs.e - state.energy).argmin()
        assert state.energy == pytest.approx(theirs.e[n], abs=1e-6)
        assert state.oscillator_strength == pytest.approx(theirs.oscillator_strength()[n], abs=2e-4)
        (source, target, weight, spin), (x, y) = state.transitions[0], theirs.xy[n]
        x, y = (x[spin == "beta"], y[spin == "beta"]) if spin else (x * 2**0.5, y * 2**0.5)
        assert (x**2 - y**2)[source - 1, target - 1 - len(x)] == pytest.approx(weight, abs=2e-3)
    assert len(states) == 3


def test_the_spin_of_an_unrestricted_singlets_states():
    mf = apply(make().UHF()).run()
    spins = [x.spin_squared for x in excite(*as_ours(mf), 4, True, False, 100)]
    assert spins == pytest.approx([2, 0, 2, 2], abs=1e-3)
