"""Modes and thermochemistry from model Hessians, and the file that keeps one."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyscf.hessian import thermo
from scipy.spatial.transform import Rotation

from lsfock_gpu import LsfockError, apply
from lsfock_gpu.analysis.record import read_record, write_record
from lsfock_gpu.analysis.symmetry import symmetry_number
from lsfock_gpu.analysis.thermochemistry import Conditions, analyse
from lsfock_gpu.analysis.vibrations import masses_of
from lsfock_gpu.jobs.frequencies import hessian_record
from lsfock_gpu.properties.hessian import analytic_hessian
from tests.properties.test_excitations import CASES
from tests.support.molecules import make
from tests.support.solving import as_ours

FIXTURE = Path(__file__).with_name("fixtures") / "hessian-version-1.json"


def ring(count, radius, height=0.0, turn=0.0):
    angles = 2 * np.pi * (np.arange(count) + turn) / count
    return np.column_stack(
        [radius * np.cos(angles), radius * np.sin(angles), np.full(count, height)]
    )


def shape(name):
    mol = make(CASES[name][0], "sto-3g", spin=None)
    return mol.atom_coords(), mol.atom_charges()


def ethane(turn):
    carbons = [[0, 0, 1.45], [0, 0, -1.45]]
    return np.vstack([carbons, ring(3, 1.9, 2.2), ring(3, 1.9, -2.2, turn)]), np.array(
        [6] * 2 + [1] * 6
    )


GOLDEN = (1 + 5**0.5) / 2
ICOSAHEDRON = [np.roll([0, a, b * GOLDEN], n) for a in (-1, 1) for b in (-1, 1) for n in range(3)]
SHAPES = [
    *((*shape(name), number) for name, number in [("water", 2), ("ammonia", 3), ("borane", 6)]),
    *((*shape(name), number) for name, number in [("methane", 12), ("ethylene", 4), ("neon", 1)]),
    *((*shape(name), number) for name, number in [("CO2", 2), ("CO", 1), ("acetylene", 2)]),
    (*ethane(0.5), 6),
    (np.vstack([ring(6, 2.6), ring(6, 4.7)]), np.repeat([6, 1], 6), 12),
    (np.vstack([3 * np.eye(3), -3 * np.eye(3), [[0, 0, 0]]]), np.array([9] * 6 + [16]), 24),
    (1.7 * np.array(ICOSAHEDRON), np.full(12, 5), 60),
    (shape("methane")[0], np.array([6, 1, 1, 1, 2]), 3),
    (shape("methane")[0], np.array([6, 1, 1, 2, 2]), 2),
    (np.array([[0, 0, 0], [0, 1.4, 1.1], [0, -1.6, 1.2]]), np.array([8, 1, 1]), 1),
]


@pytest.mark.parametrize(("positions", "kinds", "number"), SHAPES)
@given(seed=st.integers(0, 1000), noise=st.sampled_from([0, 2e-5, 2e-3, 8e-3]))
def test_the_symmetry_number_of_an_optimised_geometry(positions, kinds, number, seed, noise):
    random = np.random.default_rng(seed)
    turned = Rotation.random(random_state=seed).apply(positions) + random.normal(size=3)
    order = random.permutation(len(kinds))
    shaken = turned + random.uniform(-noise, noise, turned.shape)
    assert symmetry_number(shaken[order], kinds[order]) == number


@pytest.mark.parametrize("name", ["water", "CO2", "OH", "ammonia", "methyl"])
def test_against_pyscfs_thermochemistry(name):
    mf = apply(make(CASES[name][0], "sto-3g", spin=CASES[name][1]).HF()).run()
    ours = as_ours(mf)
    record, masses = (
        hessian_record(ours[1], "HF", mf.Gradients().kernel(), analytic_hessian(*ours)),
        masses_of(mf.mol.elements, None),
    )
    found = analyse(record, Conditions(450.0, 2.5))
    modes = thermo.harmonic_analysis(mf.mol, record.hessian.transpose(0, 2, 1, 3), mass=masses)
    signed = modes["freq_wavenumber"].real - modes["freq_wavenumber"].imag
    assert found.vibrations.frequencies == pytest.approx(signed, abs=1e-3)
    mf.mol.atom_mass_list = lambda *_, **__: masses
    theirs = thermo.thermo(mf, modes["freq_au"], 450.0, 2.5 * 101325)
    keys = {"zero_point": "ZPE", "enthalpy": "H_tot", "gibbs": "G_tot", "entropy": "S_tot"}
    for ours, key in keys.items():
        within = 1e-9 if ours == "entropy" else 5e-7
        assert getattr(found.thermochemistry, ours) == pytest.approx(theirs[key][0], abs=within)


def test_a_low_mode_has_the_entropy_of_a_free_rotor():
    """The formula of Chem. Eur. J. 18, 9955, in SI units."""
    from scipy.constants import c, h, k, physical_constants

    record = read_record(FIXTURE)
    found, lowered = analyse(replace(record, hessian=record.hessian * 1e-3), Conditions()), 0.0
    for wavenumber in found.vibrations.frequencies:
        x, inertia = (
            h * c * 100 * wavenumber / (k * 298.15),
            h / (8 * np.pi**2 * c * 100 * wavenumber),
        )
        inertia = inertia * 1e-44 / (inertia + 1e-44)
        rotor = 0.5 + np.log(np.sqrt(8 * np.pi**3 * inertia * k * 298.15) / h)
        harmonic = x / np.expm1(x) - np.log(1 - np.exp(-x))
        lowered += (1 - 1 / (1 + (100 / wavenumber) ** 4)) * (harmonic - rotor) * k * 298.15
    gap = found.thermochemistry.gibbs_quasi_harmonic - found.thermochemistry.gibbs
    assert gap == pytest.approx(lowered / physical_constants["Hartree energy"][0], rel=1e-4)


def test_the_first_format_opens_and_a_record_survives_its_file():
    record = read_record(FIXTURE)
    frequencies = analyse(record, Conditions()).vibrations.frequencies
    assert frequencies == pytest.approx([1750.07, 4149.93, 4246.25], abs=0.02)
    write_record(path := Path("copy.json"), record)
    assert all(
        np.array_equal(x, getattr(record, name)) for name, x in vars(read_record(path)).items()
    )


JUNK = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=6,
)


@given(
    key=st.sampled_from(sorted(json.loads(FIXTURE.read_text()))),
    value=JUNK,
    cut=st.integers(0, 9000),
)
def test_a_damaged_file_is_read_or_refused(key, value, cut):
    for text in (
        json.dumps(json.loads(FIXTURE.read_text()) | {key: value}),
        FIXTURE.read_text()[:cut],
    ):
        (path := Path("damaged.json")).write_text(text)
        try:
            record = read_record(path)
        except LsfockError as error:
            assert "damaged.json" in str(error)
        else:
            assert np.isfinite(analyse(record, Conditions()).thermochemistry).all()
