"""Stretched systems, where most blocks are far, against libcint."""

from functools import cache

import numpy as np
import pytest
from pyscf import dft, scf

from lsfock_gpu import FockBuilder, LsfockError, apply
from lsfock_gpu.densities.layout import Pass
from lsfock_gpu.fock.without_store import AnchorPrecision, DirectIntegrals, direct_error
from lsfock_gpu.runtime.team import Team
from tests.support import damage
from tests.support.barring import pyscf_barred
from tests.support.commands import run
from tests.support.molecules import densities, make

pytestmark = pytest.mark.slow


def in_a_row(atoms, count, spacing):
    return "; ".join(
        f"{symbol} {x + 0.3 * n} {y} {z + spacing * n}"
        for n in range(count)
        for symbol, x, y, z in atoms
    )


DIMER = [("O", 0, 0, 0), ("H", 0, 0.76, 0.6), ("H", 0.1, -0.76, 0.6)]
DIMER += [(symbol, x + 2.9, y + 0.2, z) for symbol, x, y, z in DIMER]
WATERS = in_a_row(DIMER, 6, 22)
HYDROGENS = in_a_row([("H", 0, 0, 0), ("H", 0, 0.74, 0)], 60, 3)
POLARISED = {"He": [[0, [0.8, 1]], [3, [1.1, 1]]]}
CLUSTERS = in_a_row([("He", 1.2 * (n % 3), 1.3 * (n // 3), 0.2 * n) for n in range(6)], 2, 25)


@cache
def exact(atoms, basis, omega):
    mol = make(atoms, POLARISED if basis == "polarised" else basis).copy()
    mol.omega = omega
    dm = densities(mol, symmetric=False)
    dm = dm + 1j * dm[::-1]
    return mol, dm, np.array(scf.hf.get_jk(mol, dm, hermi=0, vhfopt=scf.RHF(mol).init_direct_scf()))


def stored(mol, dm, **options):
    with FockBuilder(mol, device="cpu", **options) as builder:
        return np.array(builder.jk(dm, hermi=0)), builder._stored.statistics[0].nonzero


@pytest.mark.parametrize(
    ("atoms", "basis", "omega", "threshold"),
    [
        (WATERS, "6-31g", 0, 1e-10),
        (WATERS, "6-31g", 0.4, 1e-10),
        (HYDROGENS, "sto-3g", 0, 1e-10),
        (HYDROGENS, "sto-3g", 0, 1e-6),
        (CLUSTERS, "polarised", 0, 1e-10),
    ],
    ids=["waters", "long range", "chain", "coarse", "f functions"],
)
def test_as_close_as_with_every_integral(atoms, basis, omega, threshold, monkeypatch):
    monkeypatch.setattr("lsfock_gpu.farfield.split._LEAST_SHARE", 0)
    mol, dm, expected = exact(atoms, basis, omega)
    (ours, near), (plain, every) = (
        stored(mol, dm, threshold=threshold, far_field=x) for x in ("auto", "off")
    )
    errors = [np.abs(x - expected).max((1, 2)) for x in (ours, plain)]
    assert near < every and (errors[0] < 1.2 * errors[1]).all()
    assert errors[0].max() < 300 * threshold


def test_large_matrices_are_shared_among_threads_in_strips(monkeypatch):
    monkeypatch.setattr("lsfock_gpu.runtime.threads._LEAST_ROWS", 0)
    monkeypatch.setattr("lsfock_gpu.runtime.threads._STRIP", 32)
    monkeypatch.setattr("lsfock_gpu.farfield.split._LEAST_SHARE", 0)
    mol, dm, expected = exact(WATERS, "6-31g", 0)
    assert np.abs(stored(mol, dm, threads=3)[0] - expected).max() < 3e-8


@pytest.mark.parametrize("omega", [0, -0.4])
@pytest.mark.parametrize("far_field", [True, False])
def test_the_direct_pass(omega, far_field):
    mol, dm, expected = exact(HYDROGENS, "sto-3g", omega)
    direct = DirectIntegrals(mol, 1e-10, far_field, Team())
    direct.stack_limit = 3
    for scale in (1, 1e-200, 1e50):
        found = direct.jk(Pass(dm * scale, 1, True, False), 0)
        assert np.abs(np.array(found) / scale - expected).max() < 3e-9


def test_an_anchors_energy_is_within_its_estimate():
    mol = make("ala:2", "sto-3g")
    mf = scf.RHF(mol).run(max_cycle=2)
    dm, potential = np.array(mf.make_rdm1()), mf.get_veff()
    for threshold in (1e-6, 1e-8, 1e-10):
        direct = DirectIntegrals(mol, threshold, True, Team())
        j, k = direct.jk(Pass(dm, 1, True, False), 1, AnchorPrecision(1.0))
        assert abs(np.vdot(dm, j - k / 2 - potential)) / 2 < direct_error(mol, threshold)


def test_so_is_a_clusters_where_the_errors_of_like_molecules_add_up():
    mol = make("water:27", "6-31g")
    dm = np.array(apply(mol.RHF(), device="cpu").run(max_cycle=2).make_rdm1())

    def energy(threshold, anchor):
        direct = DirectIntegrals(mol, threshold, True, Team())
        j, k = direct.jk(Pass(dm, 1, True, False), 1, anchor)
        return np.vdot(dm, j - k / 2) / 2

    fine = energy(1e-14, None)  # libcint would take a minute
    for threshold in (1e-6, 1e-7, 1e-10):
        assert abs(energy(threshold, AnchorPrecision(1.0)) - fine) < direct_error(mol, threshold)


def test_budgets_mending_and_a_store_that_lacks_the_far_blocks(caplog, flags):
    mol, dm, expected = exact(HYDROGENS, "sto-3g", 0)
    near = stored(mol, dm, store="store")[1]
    assert near < 0.5 * stored(mol, dm, far_field="off", store="whole")[1]
    assert stored(mol, dm, store="whole")[1] > 2 * near  # it is reused as it is
    assert [run("store", "info", x, "--json").json["version"] for x in ("store", "whole")] == [2, 1]
    whole = damage.contents("store")
    damage.slabs("store")[3].unlink()
    for options in ({"store": "store", "cache": 0}, {"cache": 0, "disk": 0}):
        assert np.abs(stored(mol, dm, **options)[0] - expected).max() < 2e-8
    assert "damaged" in caplog.text and damage.contents("store") == whole
    with pytest.raises(LsfockError, match=r"far field.*--overwrite"):
        stored(mol, dm, store="store", far_field="off")


def test_a_lithium_chain(monkeypatch):
    monkeypatch.setattr("lsfock_gpu.farfield.split._LEAST_SHARE", 0)
    basis = {"Li": [[0, [2.0, 1]], [0, [0.06, 1]]]}
    mol = make("; ".join(f"Li 0 0 {3.3 * n - 0.6 * (n % 2)}" for n in range(50)), basis)
    with pyscf_barred():
        mf = apply(scf.RHF(mol)).run(conv_tol=1e-10)
    assert mf.converged and mf._lsfock_geometry.stores[0].factory.plan.far is not None
    assert mf.e_tot == pytest.approx(scf.RHF(mol).kernel(mf.make_rdm1()), abs=3 * mf.error_estimate)


def test_a_charge_transfer_state_and_a_gradient():
    """From helium at one end to a bare proton at the other: the attraction is far exchange."""
    mol = make(
        f"He 0 0 -4; {in_a_row([('H', 0, 0, 0), ('H', 0, 0.74, 0)], 40, 4)}; H 0 0 164",
        "sto-3g",
        charge=1,
    )
    ours = apply(scf.RHF(mol)).run(conv_tol=1e-11)
    theirs = scf.RHF(mol).run(ours.make_rdm1(), conv_tol=1e-11)
    assert ours._lsfock_geometry.stores[0].factory.plan.far is not None
    filled, empty = ours.mo_coeff[:, ours.mo_occ > 0], ours.mo_coeff[:, ours.mo_occ == 0]
    transfer = np.outer(empty[:, 0], filled[:, 0])
    assert abs(transfer[-1, 0]) > 0.9
    attraction = [np.vdot(transfer, mf.get_k(mol, transfer, hermi=0)) for mf in (ours, theirs)]
    assert attraction[0] == pytest.approx(attraction[1], abs=1e-9) and attraction[0] > 3e-3
    assert np.abs(ours.Gradients().kernel() - theirs.Gradients().kernel()).max() < 1e-6


def test_a_range_separated_functional():
    mol = make(in_a_row([("H", 0, 0, 0), ("H", 0, 0.74, 0)], 40, 4), "sto-3g")
    mf = dft.RKS(mol, xc="cam-b3lyp")
    mf.grids.atom_grid = 15, 26
    ours = apply(mf).run()
    assert all(x.factory.plan.far is not None for x in ours._lsfock_geometry.stores.values())
    assert ours.e_tot == pytest.approx(mf.energy_tot(ours.make_rdm1()), abs=1e-7)
