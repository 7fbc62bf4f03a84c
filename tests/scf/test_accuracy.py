import io
import math

import numpy as np
import pytest
from pyscf import scf

from lsfock_gpu import LsfockError, apply
from lsfock_gpu.runtime.threads import UNPOOLED
from lsfock_gpu.terms.increments import Increments
from lsfock_gpu.terms.term import trace
from tests.support.molecules import WATER, densities, exact_energy, exact_jk, make

DIFFUSE = "; ".join(f"H 0 0 {0.74 * n}" for n in range(8))
CRUSHED = "; ".join(f"H 0 0 {0.3 * n}" for n in range(6))


@pytest.mark.parametrize("threshold", [1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize("settings", [{}, {"charge": 1, "spin": 1}])
def test_the_estimate_covers_the_error(threshold, settings):
    mf = apply(scf.HF(make(WATER, "cc-pvdz", **settings)), threshold=threshold).run(conv_tol=1e-11)
    assert abs(mf.e_tot - exact_energy(WATER, "cc-pvdz", **settings)) < mf.error_estimate
    assert mf.error_estimate < 30 * threshold


def test_the_estimate_allows_for_symmetry():
    atoms = "Ti 0 0 0" + "".join(
        f"; Cl {1.25 * x} {1.25 * y} {1.25 * x * y}" for x in (1, -1) for y in (1, -1)
    )
    mf = apply(scf.RHF(make(atoms, "def2-svp")), threshold=1e-7).run()
    assert abs(mf.e_tot - exact_energy(atoms, "def2-svp")) < mf.error_estimate < 2e-4


def test_refining_makes_the_error_second_order():
    runs = [apply(scf.RHF(make("water:3")), threshold=1e-8, refine=x) for x in (False, True)]
    plain, refined = (abs(mf.run(conv_tol=1e-11).e_tot - exact_energy("water:3")) for mf in runs)
    assert refined < 3e-11 < 1e-9 < plain


def test_a_diffuse_basis_tightens_the_default_and_refuses_a_coarse_threshold():
    mol = make(DIFFUSE, "aug-cc-pvdz")
    mf = apply(scf.RHF(mol)).run()
    assert mf._lsfock_geometry.plan.threshold < 1e-10
    assert mf.e_tot == pytest.approx(exact_energy(DIFFUSE, "aug-cc-pvdz"), abs=1e-8)
    with pytest.raises(LsfockError, match="collapse") as refusal:
        apply(scf.RHF(mol), threshold=1e-6).run()
    named = float(str(refusal.value).split("threshold=")[1].split()[0])
    coarse = apply(scf.RHF(mol), threshold=named).run()
    assert coarse.converged and abs(coarse.e_tot - mf.e_tot) < 3 * coarse.error_estimate


def test_amplified_rounding_is_warned_of_and_a_collapse_is_an_error(monkeypatch):
    mol, log = make(CRUSHED, "aug-cc-pvdz"), io.StringIO()
    mf = apply(scf.RHF(mol)).run(verbose=2, stdout=log)
    assert 1e-7 < abs(mf.e_tot - scf.RHF(mol).kernel()) < 3 * mf.error_estimate
    assert "amplify" in log.getvalue()
    with pytest.raises(LsfockError, match="could collapse"):
        apply(scf.RHF(mol), threshold=1e-9).run()
    monkeypatch.setattr("lsfock_gpu.fock.accuracy.bearable_threshold", lambda *_: 1)
    with pytest.raises(LsfockError, match="collapsed"):
        apply(scf.RHF(mol), threshold=1e-7).run()


def test_a_coarse_threshold_in_a_diffuse_basis_costs_no_cycles():
    mol = make("water:4", "6-311++g**")
    coarse, fine = (apply(scf.RHF(mol), threshold=x).run() for x in (1e-7, None))
    assert coarse.converged and coarse.cycles <= fine.cycles + 1


def test_screening_puts_no_floor_under_the_gradient():
    def cycles_to_a_small_gradient(screening):
        # The cycle in which the energy's last bits happen to repeat depends on the threads' order.
        mf, gradients = apply(scf.RHF(make("ala:1")), screening=screening), []
        mf.callback = lambda cycle: gradients.append(cycle["norm_gorb"])
        assert mf.run(conv_tol=1e-12, conv_tol_grad=1e-7).converged
        return np.flatnonzero(np.less(gradients, 1e-7))[0]

    assert cycles_to_a_small_gradient(1e-9) <= cycles_to_a_small_gradient(0) + 2


def test_linear_dependence_as_in_pyscf():
    mol = make("He 0 0 0; He 0 0 1", {"He": [[0, [x, 1]] for x in (6, 1, 1.0001, 0.3)]})
    ours, theirs = apply(scf.RHF(mol)).run(), scf.RHF(mol).run()
    assert ours.mo_coeff.shape == theirs.mo_coeff.shape == (8, 6)
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-8)


def test_changes_use_fewer_integrals_in_as_many_cycles():
    runs = [apply(scf.RHF(make("water:6")), algorithm=x).run() for x in ("difference", "total")]
    lean, full = (
        min(b.integrals_used for b in x._lsfock_geometry.stores[0].builds[1:]) for x in runs
    )
    assert lean < 0.6 * full and abs(runs[0].cycles - runs[1].cycles) <= 1
    assert runs[0].e_tot == pytest.approx(runs[1].e_tot, abs=5e-9)


@pytest.mark.parametrize(("noise", "whole_builds"), [(0, 1), (1e-6, 2)])
def test_increments_start_afresh_when_inexact(noise, whole_builds):
    mol, kinds, running = make(), [], Increments(UNPOOLED)

    def build(matrix, is_change):
        kinds.append(is_change)
        return tuple(exact_jk(mol, matrix) + noise * is_change)

    for step in range(3):
        found = running.advance_within(1e-10, dm := densities(mol) + 1e-3 * step, build)
    assert kinds.count(False) == whole_builds and np.abs(found - exact_jk(mol, dm)).max() < 1e-11


def test_a_proteins_trace_is_rounded_far_below_the_convergence_tolerance():
    random = np.random.default_rng(0)
    core, dm = 1e-3 * random.normal(size=(2, 1500, 1500)) + np.eye(1500) * [[[-250]], [[1.1]]]
    exact = math.fsum((core * dm).sum(-1, dtype=np.longdouble))
    assert abs(trace(core, dm) - exact) < 1e-10 < abs((core * dm).cumsum()[-1] - exact)
