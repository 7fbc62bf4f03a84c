"""A coarse store, corrected by exact builds, gives the numbers of a fine one."""

import gc
import weakref
from functools import cache, partial

import numpy as np
import pytest
from pyscf import dft, gto, scf

from lsfock_gpu import LsfockError, apply
from lsfock_gpu.fock.purpose import Purpose
from lsfock_gpu.scf import model
from lsfock_gpu.scf.anchoring import Anchors
from lsfock_gpu.scf.guess import minao_density
from tests.support.barring import pyscf_barred
from tests.support.commands import run
from tests.support.molecules import densities, exact_energy, exact_jk, make

MOL = make("water:3")


@cache
def reference():
    return scf.RHF(MOL).run(conv_tol=1e-12)


def threshold_of(mf):
    return mf._lsfock_geometry.stores[0].threshold


@pytest.mark.parametrize(
    "solver",
    [
        lambda: scf.RHF(MOL),
        lambda: scf.UHF(make(charge=1, spin=1)),
        lambda: scf.ROHF(make(charge=1, spin=1)),
        lambda: scf.GHF(make()),
        lambda: dft.RKS(make(), xc="cam-b3lyp"),
        lambda: scf.RHF(make()).PCM(),
        lambda: scf.RHF(make()).newton(),
    ],
)
def test_energies(solver):
    with pyscf_barred():
        mf = apply(solver(), anchor="on").run()
    assert mf.converged and threshold_of(mf) == 1e-6 and mf.error_estimate < 1e-7
    assert mf.e_tot == pytest.approx(solver().run(conv_tol=1e-11).e_tot, abs=2e-8)


def test_a_poor_anchor_is_noticed_and_repeated(monkeypatch):
    due = Anchors.due
    monkeypatch.setattr("lsfock_gpu.scf.history._ROUGH_CHANGE", 1e9)
    monkeypatch.setattr(
        Anchors, "due", lambda x, *a, **k: Purpose.ANCHOR if x.dm is None else due(x, *a, **k)
    )
    mf = apply(scf.RHF(MOL), anchor="on").run(conv_tol=1e-10)
    assert mf._lsfock_geometry.anchors == 2
    assert abs(mf.e_tot - reference().e_tot) < mf.error_estimate < 3e-9


def test_an_scf_that_is_cut_short_has_the_energy_of_its_density():
    mf = apply(scf.RHF(MOL), anchor="on").run(max_cycle=2)
    assert mf.e_tot == pytest.approx(reference().energy_tot(mf.make_rdm1()), abs=1e-9)


def test_outside_the_scf_nothing_is_coarse():
    mf, dm = apply(scf.RHF(MOL), anchor="on", refine=True).run(conv_tol=1e-11), densities(MOL)
    assert mf.e_tot == pytest.approx(reference().e_tot, abs=3e-10)
    j, k = exact_jk(MOL, dm)
    assert np.abs(np.array(mf.get_jk(MOL, dm)) - (j, k)).max() < 2e-9
    later = mf.get_veff(MOL, dm, dm / 2, mf.get_veff(MOL, dm / 2))
    assert np.abs(later - (j - k / 2)).max() < 2e-9
    assert mf.TDA().run(nstates=2).e == pytest.approx(reference().TDA().run(nstates=2).e, abs=1e-6)


def test_when_it_is_chosen(monkeypatch):
    def chosen(*options):
        finished = run("run", "water:2", *options, "--json")
        result = finished.json
        assert result["energy"] == pytest.approx(
            exact_energy("water:2"), abs=result["error_estimate"]
        )
        assert ("Anchoring" in finished.err) == (result["anchors"] > 0)
        return result["threshold"], result["anchors"] > 0, result["store"]["reused"]

    assert chosen() == chosen("--cache", "0", "--anchor", "off") == (1e-10, False, False)
    assert chosen("--cache", "100kB") == (1e-6, True, False)
    assert chosen("--cache", "0", "--threshold", "1e-9") == (1e-9, False, False)
    assert chosen("--anchor", "on", "--threshold", "1e-7") == (1e-7, True, False)
    assert chosen("--cache", "0", "--store", "fine") == (1e-10, False, False)
    assert chosen("--anchor", "on", "--store", "fine") == (1e-10, True, True)
    assert chosen("--anchor", "on", "--store", "coarse") == (1e-6, True, False)
    assert chosen("--store", "coarse") == (1e-6, True, True)
    assert run("estimate", "water:2", "--cache", "0", "--json").json["threshold"] == 1e-6


def test_an_anchor_does_not_pass_for_screening_in_a_cycles_line():
    lines = run("run", "water:2", "--anchor", "on", "--screening", "0").err.splitlines()
    after = lines.index("Anchoring on an exact build.") + 1
    assert lines[after].split()[3] == "100%"


def test_a_molecule_whose_rounding_would_pass_the_accuracy(monkeypatch):
    monkeypatch.setattr("lsfock_gpu.scf.anchoring._ACCURACY", 1e-9)
    scratch, kept = (apply(scf.RHF(MOL), **x).run() for x in ({}, {"store": "store"}))
    assert (threshold_of(scratch), threshold_of(kept)) == (1e-6, 1e-10)
    assert scratch._lsfock_geometry.anchors and kept._lsfock_geometry.anchors


@pytest.mark.parametrize(
    "options", [{"anchor": "yes"}, {"anchor": "on", "algorithm": "total"}, {"far_field": True}]
)
def test_bad_options(options):
    with pytest.raises(LsfockError, match=r"must be one of|changes only"):
        apply(scf.RHF(MOL), **options)


@pytest.mark.parametrize("xc", ["hf", "b3lyp"])
@pytest.mark.parametrize("anchor", ["on", "off"])
def test_no_cycles_matrices_wait_for_the_garbage_collector(xc, anchor):
    mf, seen = apply(MOL.RHF() if xc == "hf" else MOL.RKS(xc=xc), anchor=anchor), []
    mf.kernel()  # compiling leaves garbage of its own
    mf.callback = lambda cycle: seen.append([weakref.ref(cycle[x]) for x in ("dm", "vhf")])
    gc.disable()
    try:
        mf.kernel(mf.get_init_guess())
        assert len(seen) > 5 and all(x() is None for cycle in seen[:-2] for x in cycle)
    finally:
        gc.enable()


def test_the_dense_algebra_of_large_molecules(monkeypatch):
    from lsfock_gpu.methods import lean, mean_field
    from lsfock_gpu.scf import accuracy

    smallest = accuracy.smallest_overlap_eigenvalue(MOL)[0]
    for module in (accuracy, lean):
        monkeypatch.setattr(module, "LARGE", 10)
    assert accuracy.smallest_overlap_eigenvalue(MOL)[0] == pytest.approx(smallest, rel=0.05)
    mf = mean_field.make_method(MOL, "hf", None)[0]
    assert not np.tril(mf.check_linear_dependency(mf.get_ovlp()), -1).any()
    assert apply(mf).kernel() == pytest.approx(reference().e_tot, abs=2e-8)


@pytest.mark.parametrize(
    "settings",
    [{}, {"cart": True, "nucmod": "G"}, {"ecp": "def2-svp"}],
)
def test_the_core_hamiltonian_of_large_molecules(monkeypatch, settings):
    monkeypatch.setattr("lsfock_gpu.adapter.mixin._OURS_FROM", 0)
    mol = make("I 0 0 0; H 0 0.3 1.6; ghost-O 2 1 0; He 9 8 1", "def2-svp", **settings)
    ours, theirs = apply(scf.RHF(mol)).get_hcore(), scf.RHF(mol).get_hcore()
    assert 0 < np.abs(ours - theirs).max() < 1e-10
    assert np.array_equal(apply(scf.RHF(MOL).x2c()).get_hcore(), scf.RHF(MOL).x2c().get_hcore())


@pytest.mark.parametrize(
    ("atoms", "settings", "ours"),
    [
        (
            "O1 0 0 0; H 0 0.8 0.6; H@2 0 -0.8 0.6; Zn 2 1 0; S 2 3 1; Li -2 0 0",
            {"charge": 1},
            True,
        ),
        ("O 0 0 0; H 0 0.8 0.6; H 0 -0.8 0.6", {"symmetry": True}, True),
        ("I 0 0 0; H 0 0 1.6", {"ecp": "def2-svp"}, False),
        ("He 0 0 0; ghost-O 0 0 1", {}, False),
        ("Ne 0 0 0", {"cart": True}, False),
    ],
)
def test_the_guess_of_large_molecules_is_pyscfs(monkeypatch, atoms, settings, ours):
    monkeypatch.setattr("lsfock_gpu.adapter.mixin._OURS_FROM", 0)
    mol = make(atoms, "def2-svp", **settings)
    for solver in (scf.RHF, scf.UHF, dft.RKS):
        found, expected = apply(solver(mol)).get_init_guess(), solver(mol).get_init_guess()
        assert np.abs(found - expected).max() < 1e-8
    assert (minao_density(mol) is not None) == ours


@pytest.mark.parametrize("on_a_terminal", ["0", "1"])
def test_a_large_molecules_long_steps_are_shown(monkeypatch, capsys, on_a_terminal):
    from lsfock_gpu.cli.terminal import Terminal

    monkeypatch.setenv("TTY_COMPATIBLE", on_a_terminal)
    monkeypatch.setenv("TERM", "xterm")
    for large in (1000, 10):
        monkeypatch.setattr("lsfock_gpu.scf.accuracy.LARGE", large)
        mf = apply(scf.RHF(MOL), anchor="on")
        mf._lsfock.registry.reporter = Terminal()
        mf.kernel()
        said = capsys.readouterr().err
        for step in ("overlap matrix", "Diagonalising", "without the store"):
            assert (step in said) == (large < MOL.nao)


DIFFUSE = "C 0 0 0; O 0 0 1.33; H 0 1.02 -0.48; H 0.88 -0.51 -0.48; H -0.88 -0.51 -0.48"


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.parametrize(("xc", "charge"), [("hf", -1), ("b3lyp", -1), ("wb97x", 0)])
def test_a_coarse_store_in_a_nearly_dependent_basis(monkeypatch, fitted, xc, charge):
    monkeypatch.setattr("lsfock_gpu.scf.model._FITTED_FROM", 0 if fitted else 1000)
    crowded = [*gto.basis.load("6-31++g", "C"), [0, [0.052, 1]], [1, [0.047, 1]]]
    mol = make(DIFFUSE, {"default": "6-31++g", "C": crowded}, charge=charge, spin=1 + charge)
    solver = mol.HF() if xc == "hf" else mol.KS(xc=xc)
    mf = apply(solver, anchor="on").run()
    geometry, plain = mf._lsfock_geometry, solver.run()
    assert mf.converged and all(x.vectors.size for x in geometry.dampings.values())
    assert (geometry.dampings or xc == "b3lyp") and mf.cycles <= 2 * plain.cycles + 2
    assert abs(mf.e_tot - plain.run(conv_tol=1e-12).e_tot) < mf.error_estimate + 1e-9 < 5e-8
    assert np.abs(mf.mo_energy - plain.mo_energy)[..., :12].max() < 1e-5


@pytest.mark.parametrize("ghost", ["0.01 0.01 -0.02", "0.02 0.02 -0.05", "0.03 0.03 -0.1"])
def test_orbitals_that_lean_on_dependent_functions_get_exact_builds(ghost):
    mol = make(f"{DIFFUSE}; ghost-C {ghost}", "6-31++g", charge=-1)
    mf = apply(mol.HF(), anchor="on").run()
    assert mf.converged and mf.e_tot == pytest.approx(mol.HF().kernel(), abs=1e-7)


def test_a_large_store_is_coarse_even_if_it_fits(monkeypatch):
    monkeypatch.setattr("lsfock_gpu.fock.opening._FASTER_ANCHORED", 1e5)
    assert threshold_of(apply(scf.RHF(MOL)).run()) == 1e-6


def test_several_matrices_in_one_potential_have_their_own_histories():
    class Halves(scf.hf.RHF):
        def get_veff(self, mol=None, dm=None, *_, **__):
            diagonal = np.diag(dm.diagonal())
            parts = (self.get_j(mol, x) - self.get_k(mol, x) / 2 for x in (diagonal, dm - diagonal))
            return sum(parts)

    assert apply(Halves(MOL), anchor="on").kernel() == pytest.approx(reference().e_tot, abs=2e-8)


@pytest.mark.parametrize(("smallest", "expected"), [(5e-4, 1e-6), (2e-4, 1e-7), (1e-5, 1e-6)])
def test_a_protein_gets_a_finer_store_sooner_than_an_exact_j_in_each_cycle(smallest, expected):
    protein = make("ala:30")
    assert model.coarse_threshold(protein, smallest) == expected
    assert model.is_damped(protein, expected, smallest) == (smallest < 1e-4)
    assert model.coarse_threshold(MOL, smallest) == 1e-6 and model.is_damped(MOL, 1e-6, smallest)


@pytest.mark.parametrize("solver", [scf.RHF, scf.UHF, scf.GHF, partial(dft.RKS, xc="cam-b3lyp")])
def test_the_engine_gives_j_of_the_large_steps_alone(monkeypatch, solver):
    monkeypatch.setattr("lsfock_gpu.scf.anchoring._OFFSET", 1e7)
    leaps, is_leap, mol = [], Anchors.is_leap, make("water:2")
    monkeypatch.setattr(Anchors, "is_leap", lambda *x: leaps.append(is_leap(*x)) or leaps[-1])
    mf = apply(solver(mol), anchor="on").run()
    assert leaps[0] and 2 <= sum(leaps) < len(leaps) / 2
    assert abs(mf.e_tot - solver(mol).run(conv_tol=1e-12).e_tot) < mf.error_estimate < 5e-8


@pytest.mark.parametrize(("xc", "conv_tol"), [("hf", 1e-9), ("b3lyp", 1e-9), ("hf", 1e-1)])
def test_coarsely_screened_first_cycles_leave_no_trace(monkeypatch, xc, conv_tol):
    monkeypatch.setattr("lsfock_gpu.scf.model._FITTED_FROM", 0)
    monkeypatch.setattr("lsfock_gpu.scf.model._EARLY_SCREENING", 1e-4)
    plain = MOL.RHF() if xc == "hf" else MOL.RKS(xc=xc)
    mf = apply(plain).run(conv_tol=conv_tol)
    used = [build.integrals_used for build in mf._lsfock_geometry.stores[0].builds]
    assert used[0] < 0.9 * max(used) and mf.converged
    assert abs(mf.e_tot - plain.energy_tot(mf.make_rdm1())) < mf.error_estimate + 1e-9


def test_a_large_cycles_sums_on_the_pool(monkeypatch):
    monkeypatch.setattr("lsfock_gpu.runtime.dense._PIECE", 100)
    monkeypatch.setattr("lsfock_gpu.runtime.threads._LEAST_ROWS", 10)
    monkeypatch.setattr("lsfock_gpu.scf.diis.FastDIIS.keeps_weights", True)
    for solver in (scf.RHF(MOL), scf.UHF(make(basis="cc-pvdz", charge=1, spin=1))):
        mf, plain = apply(solver, threads=3).run(), solver.run()
        assert abs(mf.cycles - plain.cycles) <= 3 and mf.e_tot == pytest.approx(
            plain.e_tot, abs=2e-8
        )


@pytest.fixture
def anchors_made(monkeypatch):
    kinds, add = [], Anchors.add
    monkeypatch.setattr(Anchors, "add", lambda x, dm, kind: kinds.append(kind) or add(x, dm, kind))
    return kinds


@pytest.mark.parametrize(("xc", "spin"), [("b3lyp", 0), ("b3lyp", 1), ("wb97x", 0), ("hf", 0)])
def test_a_second_anchor_mends_only_the_fitted_j(monkeypatch, anchors_made, xc, spin):
    monkeypatch.setattr("lsfock_gpu.scf.model._FITTED_FROM", 0)
    monkeypatch.setattr("lsfock_gpu.scf.model.is_damped", lambda *_: True)
    monkeypatch.setattr("lsfock_gpu.scf.model._FIT_BIAS", 1.0)  # as for a larger molecule
    mol = make(charge=1, spin=1) if spin else make("water:2")
    solver = mol.HF() if xc == "hf" else mol.KS(xc=xc)
    mf, plain = apply(solver, anchor="on").run(conv_tol_grad=1e-6), solver.run(conv_tol=1e-12)
    assert anchors_made[:2] == [Purpose.ANCHOR, Purpose.COULOMB_ANCHOR]
    assert abs(mf.e_tot - plain.e_tot) < mf.error_estimate + 1e-9 < 5e-8
    assert np.abs(mf.Gradients().kernel() - plain.Gradients().kernel()).max() < 1e-6


@pytest.mark.parametrize("begins_rough", [False, True])
def test_a_model_that_brings_no_anchor_nearer_gives_way_to_exact_builds(
    monkeypatch, anchors_made, begins_rough
):
    monkeypatch.setattr("lsfock_gpu.scf.anchoring._MOST_HIDDEN", 0.0 if begins_rough else np.inf)
    jk = model.Model.jk

    def with_wrong_exchange(*arguments):
        j, k = jk(*arguments)
        return j, k if not anchors_made else -3 * k

    monkeypatch.setattr("lsfock_gpu.scf.model.is_damped", lambda *_: True)
    monkeypatch.setattr("lsfock_gpu.scf.model.floor_for", lambda *_: 0.3)
    monkeypatch.setattr(model.Model, "jk", with_wrong_exchange)
    mf = apply(scf.RHF(make()), anchor="on").run(max_cycle=100)
    assert mf.converged and anchors_made[-1] is Purpose.EXACT
    assert mf.e_tot == pytest.approx(exact_energy(), abs=1e-8)


def test_leaps_bring_a_coarse_solution_near_the_true_one(monkeypatch):
    monkeypatch.setattr(Anchors, "due", lambda *_, **__: None)
    monkeypatch.setattr(Anchors, "are_poor", lambda *_: False)
    plain, errors = make("water:8").RKS(xc="lda"), []  # J alone
    plain.grids.level = 0
    for offset in (0, 1e7):
        monkeypatch.setattr("lsfock_gpu.scf.anchoring._OFFSET", offset)
        mf = apply(plain.copy(), anchor="on").run()
        errors.append(abs(mf.e_tot - plain.energy_tot(mf.make_rdm1())))
    without, with_leaps = errors
    assert with_leaps < without / 5
