"""How `apply` behaves as a guest in a script."""

import copy
import gc
import io
import os
import re
from pathlib import Path

import numpy as np
import pytest
from pyscf import dft, scf
from pyscf.pbc import gto as periodic

from lsfock_gpu import LsfockError, apply
from tests.adapter.test_apply import STRETCHED
from tests.support import damage
from tests.support.barring import pyscf_barred
from tests.support.commands import ROOT, python, run
from tests.support.molecules import exact_energy, exact_jk, make


def stores(mf):
    return mf._lsfock_geometry.stores


def test_the_original_is_untouched_and_can_be_had_back():
    plain = scf.RHF(make())
    mf = apply(apply(plain)).run()
    assert type(plain) is scf.hf.RHF and plain.e_tot == 0 and isinstance(mf, scf.hf.RHF)
    undone = mf.undo_lsfock()
    assert type(undone) is scf.hf.RHF and undone.e_tot == mf.e_tot
    assert abs(undone.kernel() - mf.e_tot) < 3 * mf.error_estimate < 1e-8


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_copies_work(duplicate):
    with pyscf_barred():
        mf = duplicate(apply(scf.RHF(make())).run())
        energy = mf.kernel()
    assert energy == pytest.approx(exact_energy(), abs=1e-8)


@pytest.mark.parametrize(
    ("thing", "words"),
    [
        (lambda: scf.RHF(make()).density_fit(), "density-fitted"),
        (lambda: periodic.M(atom="He", a=4 * np.eye(3), verbose=0).RHF(), "periodic"),
        (lambda: scf.DHF(make()), "four-component"),
        (lambda: scf.RHF(make()).set(_eri=np.zeros(4186)), "custom integrals"),
        (lambda: make(), "mean-field object"),
    ],
)
def test_what_cannot_work_is_refused_by_name(thing, words):
    with pytest.raises(LsfockError, match=words):
        apply(thing())


def test_output_follows_verbose(capfd):
    for verbose in (0, 3):
        mf = apply(scf.RHF(make()), cache=0, disk=0)
        mf.verbose, mf.stdout = verbose, io.StringIO()
        mf.run()
        assert ("recomputed" in mf.stdout.getvalue()) == bool(verbose)
        assert verbose or capfd.readouterr() == ("", "")


def test_the_scripts_settings_are_left_alone():
    python("""
import logging, os, signal, threading, warnings, numpy, threadpoolctl
from pyscf import gto, lib, scf
def state():
    pools = [(x["filepath"], x["num_threads"]) for x in threadpoolctl.threadpool_info()]
    root, handlers = logging.getLogger(), [signal.getsignal(n) for n in (1, 2, 15)]
    return (dict(os.environ), lib.num_threads(), sorted(pools), root.level, root.handlers[:],
            handlers, threading.active_count(), numpy.geterr(), scf.hf.MUTE_CHKFILE)
mol = gto.M(atom="Li 0 0 0; H 0 0 1.6", verbose=0)
mol.RHF().run()
before = state()
import lsfock_gpu
lsfock_gpu.apply(mol.RHF(), cache=0).run()
assert state() == before
assert numpy.float64(5e-324) * 2 > 0
""", OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="2")  # fmt: skip


def test_scratch_stores_do_not_pile_up_and_go_with_the_object(scratch):
    scanner = apply(scf.RHF(make()), cache=0).as_scanner()
    for step in range(4):
        scanner(STRETCHED.replace("0.85", f"0.8{step}"))
        assert len(os.listdir(scratch)) == 1
    del scanner
    gc.collect()
    assert not os.listdir(scratch)


@pytest.mark.parametrize("ours", [False, True])
def test_only_a_store_from_this_run_is_overwritten(ours):
    if not ours:
        apply(scf.RHF(make()), store="store").run()
    mf = apply(scf.RHF(make()), store="store").run()
    before = damage.contents("store")
    assert mf.reset(make(STRETCHED)).kernel() == pytest.approx(exact_energy(STRETCHED), abs=1e-8)
    assert (damage.contents("store") != before) == ours


def test_a_range_separated_store_is_kept_beside_the_first():
    for reused in (False, True):
        mf = apply(dft.RKS(make(), xc="cam-b3lyp"), store="store").run()
        assert [x.statistics[0].reused for x in stores(mf).values()] == [reused] * 2
    assert [path.name for path in Path("store").iterdir() if path.is_dir()] == ["lsfock-omega+0.33"]


def test_functionals_and_spin_states_share_one_store():
    mf = apply(dft.RKS(make(), xc="pbe0")).run()
    first = stores(mf)[0]
    mf.run(xc="b3lyp")
    assert stores(mf.to_uks().run())[0] is first and stores(mf.to_hf().run())[0] is first


def test_j_alone_skips_the_work_of_k():
    # A density between two distant atoms has a K but no J.
    mol = make("Ne 0 0 0; Ne 0 0 30", "cc-pvtz")
    mf, dm = apply(scf.RHF(mol)), np.zeros((60, 60))
    dm[:30, 30:] = dm[30:, :30] = 1
    mf.get_j(mol, dm), mf.get_k(mol, dm)
    coulomb, exchange = stores(mf)[0].builds
    assert coulomb.integrals_used < exchange.integrals_used


def test_the_examples_in_the_docs_run():
    pages = [(ROOT / page).read_text() for page in ("README.md", "docs/python.md")]
    for page in pages:
        examples = re.findall(r"```python\n(.*?)```", page, re.S)
        assert examples
        python("\n".join(examples))


def test_messages_name_keywords_to_a_script_and_flags_to_a_command():
    apply(scf.RHF(make(STRETCHED)), store="store").run()
    with pytest.raises(LsfockError, match=r"with overwrite=True\.$"):
        apply(scf.RHF(make()), store="store").run()
    assert run("run", "water:1", "--store", "store").refused("with --overwrite.")
    with pytest.raises(LsfockError, match=r"^gpu_cache must"):
        apply(scf.RHF(make()), gpu_cache="lots")
    assert run("run", "water:1", "--gpu-cache", "lots").refused("--gpu-cache must")


@pytest.mark.parametrize("release", ["0.1", "621fe17"])
def test_objects_that_an_earlier_release_pickled(release):
    """The fixture is never made again."""
    path = ROOT / f"tests/adapter/fixtures/solvers-{release}.pickle"
    python(f"""
import pickle
from tests.support.barring import pyscf_barred, quadrature_barred
solvers = pickle.load(open({str(path)!r}, "rb"))
assert solvers.pop("potential").shape == (4, 4) and len(solvers) == 4
for mf in solvers.values():
    before = mf.e_tot
    with pyscf_barred(), quadrature_barred():
        assert abs(mf.kernel() - before) < 1e-8 and mf.converged and mf.error_estimate < 1e-7
        assert abs(pickle.loads(pickle.dumps(mf)).kernel() - before) < 1e-8
""")


def test_a_callback_may_run_another_calculation():
    other, seen = apply(scf.RHF(make(STRETCHED)), anchor="on"), []
    mf = apply(scf.RHF(make()), anchor="on")
    mf.callback = lambda cycle: seen.append(
        (other.kernel(), np.abs(mf.get_k(dm=cycle["dm"]) - exact_jk(mf.mol, cycle["dm"])[1]).max())
    )
    assert mf.kernel() == pytest.approx(exact_energy(), abs=2e-8)
    assert np.abs(np.subtract(seen, (exact_energy(STRETCHED), 0))).max() < 2e-8


@pytest.mark.parametrize("solver", [scf.RHF, scf.UHF, scf.ROHF, dft.RKS])
def test_our_loop_leaves_what_pyscfs_does(solver):
    mol, seen = make(spin=2 * (solver in (scf.UHF, scf.ROHF))), []
    mf = apply(solver(mol)).run(chkfile="a.chk", callback=seen.append, conv_tol=1e-11)
    plain = solver(mol).run(conv_tol=1e-11)
    assert mf.scf_summary == pytest.approx(plain.scf_summary, abs=1e-4)
    assert np.abs(mf.mo_energy - plain.mo_energy).max() < 1e-5
    assert np.array_equal(mf.mo_occ, plain.mo_occ)
    assert np.array_equal(scf.chkfile.load_scf("a.chk")[1]["mo_coeff"], mf.mo_coeff)
    assert [x["cycle"] for x in seen] == list(range(mf.cycles)) and seen[-1]["scf_conv"]
    last = seen[2]
    assert last["e_tot"] == pytest.approx(plain.energy_tot(last["dm"]), abs=1e-8)
    assert np.abs(last["vhf"] - plain.get_veff(mol, last["dm"])).max() < 1e-6
    assert np.allclose(plain.make_rdm1(last["mo_coeff"], last["mo_occ"]), last["dm"])
