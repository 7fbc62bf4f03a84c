"""The pool, and whole calculations on few and on many threads."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pyscf import dft, scf

from lsfock_gpu import apply
from lsfock_gpu.fock import budget
from lsfock_gpu.runtime import machine
from lsfock_gpu.runtime.threads import ThreadPool, stop_flag
from lsfock_gpu.simd import sharing
from lsfock_gpu.simd.control import break_if, span, when
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.private import Copies, private_zeros
from lsfock_gpu.simd.values import I32, call
from tests.farfield.test_far_field import HYDROGENS, exact, stored
from tests.support.commands import python, run
from tests.support.molecules import make

pytestmark = pytest.mark.slow

THREADS = 1, 3, 64


@pytest.fixture(scope="module", params=["hf", "cam-b3lyp", "b97m-v"])
def plain(request):
    mol = make("water:3")
    mf = scf.RHF(mol) if request.param == "hf" else dft.RKS(mol, xc=request.param)
    if request.param != "hf":
        mf.grids.level = mf.nlcgrids.level = 0
    mf.run(conv_tol=1e-11)
    changes = np.random.default_rng(0).normal(size=(3, mol.nao, mol.nao)) / mol.nao
    changes = mf.make_rdm1() @ mf.get_ovlp() @ changes
    return mf, mf.nuc_grad_method().kernel(), changes, mf.gen_response(with_nlc=False)(changes)


@pytest.mark.parametrize("anchor", ["off", "on"])
@pytest.mark.parametrize("threads", THREADS)
def test_energies_forces_and_response(plain, threads, anchor, monkeypatch):
    monkeypatch.setattr(sharing, "SPARE_COPY_BYTES", 0)  # as for a large molecule
    theirs, forces, changes, response = plain
    mf = apply(theirs.copy().set(mo_coeff=None), threads=threads, anchor=anchor).run()
    assert abs(mf.e_tot - theirs.e_tot) < mf.error_estimate < 3e-8
    assert np.abs(mf.Gradients().kernel() - forces).max() < 1e-6
    mf.mo_coeff = theirs.mo_coeff
    assert np.abs(mf.gen_response(with_nlc=False)(changes) - response).max() < 1e-7


@pytest.mark.parametrize("copies", [0, 1 << 20])
@pytest.mark.parametrize("threads", THREADS)
def test_the_far_field_and_streaming(threads, copies, monkeypatch):
    monkeypatch.setattr(sharing, "SPARE_COPY_BYTES", copies)
    mol, dm, expected = exact(HYDROGENS, "sto-3g", 0)
    for cache in (0, None):
        assert np.abs(stored(mol, dm, threads=threads, cache=cache)[0] - expected).max() < 2e-8


@kernel
def _count(tasks, sums):
    for task in sharing.taken(tasks):
        with sharing.locked(sums, task % 2):
            sums.values[task % 2] += 1.0


def test_each_task_is_taken_once_and_no_addition_is_lost():
    pool, sums = ThreadPool(8), sharing.SharedSums((2,), 1)
    pool.launch(2_000_001, lambda tasks: _count(tasks, sums.for_kernel()))
    assert sums.total(pool).tolist() == [1_000_001, 1_000_000]


@kernel
def _meet(tasks, arrived, own, parts):
    """Each task waits for all the others, so each has a thread to itself."""
    for task in sharing.taken(tasks):
        own[0] += task + 1
        arrived[task] = 1
        for other in span(tasks.number):
            for _ in span(1 << 62):
                break_if(arrived.reread(other) != 0)
                call("sched_yield", I32)
        parts[0] += own[0]
    return own[0]


def test_one_call_runs_on_every_thread_with_buffers_of_its_own():
    pool = ThreadPool(7)
    for _ in range(20):
        parts = np.zeros((7, 1), np.int64)
        given = np.zeros(7, np.int64), private_zeros(1, np.int64), Copies.of(parts)
        assert pool.launch(7, lambda tasks, given=given: _meet(tasks, *given)) == 28
        assert sorted(parts.ravel()) == [1, 2, 3, 4, 5, 6, 7]


def test_launches_and_python_tasks_from_several_callers_lose_nothing():
    pool, sums = ThreadPool(5), sharing.SharedSums((2,), 5)

    def caller(_):
        for count in range(200):
            pool.launch(2 * count, lambda tasks: _count(tasks, sums.for_kernel()))
            assert pool.map(abs, range(-3, 0)) == [3, 2, 1]

    with ThreadPoolExecutor(3) as callers:
        list(callers.map(caller, range(3)))
    assert sums.total(pool).tolist() == [3 * sum(range(200))] * 2


def test_a_buffer_that_cannot_be_had_is_an_error():
    given = (
        np.zeros(2, np.int64),
        private_zeros(1 << 58, np.int64),
        Copies.of(np.zeros((2, 1), int)),
    )
    with pytest.raises(MemoryError):
        ThreadPool(2).launch(2, lambda tasks: _meet(tasks, *given))


@kernel
def _for_ever(tasks):
    for task in sharing.taken(tasks):
        with when(task == 0):
            call("kill", I32, call("getpid", I32).ir, I32(int(signal.SIGINT)))
        for _ in span(1 << 62):
            break_if(sharing.is_stopped(tasks))


@pytest.fixture
def ctrl_c():
    """A shell has its background jobs ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.timeout(120, method="thread")
def test_ctrl_c_stops_a_launched_kernel(ctrl_c):
    pool = ThreadPool(4)
    with pytest.raises(KeyboardInterrupt):
        pool.launch(100, _for_ever)
    assert pool.map(abs, [-1, -2]) == [1, 2]


def test_dear_tasks_go_first_and_results_keep_their_order():
    begun = []
    found = ThreadPool(1).map(lambda x: begun.append(x) or 2 * x, range(4), np.array([1, 9, 3, 5]))
    assert (begun, found) == ([1, 3, 2, 0], [0, 2, 4, 6])


def test_a_task_may_use_its_own_pool():
    pool = ThreadPool(2)
    assert pool.map(lambda n: sum(pool.map(abs, range(n))), [3, 4, 5]) == [3, 6, 10]


@kernel
def _until_stopped(stop):
    for _ in span(1 << 62):
        break_if(stop.reread(0) != 0)


def _raise():
    raise ZeroDivisionError


@pytest.mark.parametrize(
    ("fault", "error"),
    [(_raise, ZeroDivisionError), (lambda: os.kill(os.getpid(), signal.SIGINT), KeyboardInterrupt)],
)
@pytest.mark.timeout(120, method="thread")
def test_an_error_or_ctrl_c_stops_every_thread(ctrl_c, fault, error):
    """The other threads are in a kernel that would never end."""
    pool, all_begun, begun, ended = ThreadPool(4), threading.Barrier(4), [], []
    _until_stopped(np.ones(1, np.int64))

    def task(number):
        begun.append(number)
        all_begun.wait()
        if number == 0:
            fault()
        _until_stopped(stop_flag())
        ended.append(number)

    with pytest.raises(error):
        pool.map(task, range(100))
    assert sorted(begun) == [0, 1, 2, 3] and {1, 2, 3} <= set(ended)
    assert pool.map(abs, [-1, -2]) == [1, 2]


def test_one_pool_serves_a_whole_calculation(monkeypatch):
    started, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda x: (started.append(x.name), start(x)))
    mf = apply(dft.RKS(make("water:2"), xc="cam-b3lyp"), threads=3, anchor="on", refine=True).run()
    mf.Gradients().kernel()
    assert started.count("lsfock") == 3


def test_threads_govern_blas_and_openmp_until_a_call_returns():
    python("""
import threadpoolctl, lsfock_gpu
from pyscf import gto, lib
from lsfock_gpu.runtime import machine
machine.usable_cores = lambda: 4
def counts():
    blas = threadpoolctl.ThreadpoolController().select(threading_layer="pthreads").info()
    return {lib.num_threads(), *(x["num_threads"] for x in blas)}
mol = gto.M(atom="Li 0 0 0; H 0 0 1.6", verbose=0)
before = counts()
for threads, expected in ((1, {1}), (3, {3}), (64, {4}), (None, before)):
    seen, mf = set(), lsfock_gpu.apply(mol.RHF(), threads=threads)
    mf.run(callback=lambda _: seen.update(counts()))
    assert (seen, counts()) == (expected, before), (threads, seen)
""", OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="2")  # fmt: skip


def test_forking_after_a_calculation():
    python("""
import multiprocessing, lsfock_gpu
from pyscf import gto
mol = gto.M(atom="O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", basis="6-31g", verbose=0)
mf = lsfock_gpu.apply(mol.RKS(xc="b3lyp"), threads=3, cache=0).run()
def again(fresh):
    own = lsfock_gpu.apply(mol.RKS(xc="b3lyp"), threads=2) if fresh else mf
    return own.kernel(), own.Gradients().kernel()[0, 2]
with multiprocessing.get_context("fork").Pool(2) as pool:
    found = pool.map_async(again, [False, True, False]).get(200)
energy, force = again(False)
assert all(abs(x - energy) < 1e-8 and abs(y - force) < 1e-5 for x, y in found)
""", OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="2")  # fmt: skip


def test_the_default_is_the_physical_cores(tmp_path, monkeypatch):
    for cpu in range(8):
        (folder := tmp_path / f"cpu{cpu}/topology").mkdir(parents=True)
        (folder / "thread_siblings_list").write_text(f"{cpu % 4},{cpu % 4 + 4}\n")
    monkeypatch.setattr(machine, "_CPUS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "none")
    monkeypatch.setattr(machine, "_core_of", machine._core_of.__wrapped__)
    for allowed, cores in ((range(8), 4), ({0, 1, 4}, 2)):
        monkeypatch.setattr(machine, "allowed_cores", lambda allowed=allowed: set(allowed))
        assert machine.usable_cores() == cores


def test_memory_hardly_grows_with_the_threads():
    few, many = (budget.memory_needed(5559, x, budget.ScfNeeds(1)) for x in (2, 128))
    assert few < many < 1.25 * few


def test_short_memory_means_fewer_threads(monkeypatch):
    mol = make("water:3")
    monkeypatch.setattr(machine, "free_memory", lambda: 200_000_000)
    mf = apply(scf.RHF(mol), threads=64).run()
    assert 1 < mf.lsfock_team.pool.size < 64 and mf.converged


def test_the_command_line_on_many_threads():
    words = "run", "water:3", "--method", "pbe0", "--gradient", "--excited-states", 2, "--json"
    one, many = (run(*words, "--grid", 1, "--threads", x).json for x in (1, 64))
    assert many["ranks"][0]["threads"] == 64
    assert abs(one["energy"] - many["energy"]) < one["error_estimate"]
    assert np.abs(np.subtract(one["gradient"], many["gradient"])).max() < 1e-6
    states = [[x["energy"] for x in result["excited_states"]] for result in (one, many)]
    assert states[0] == pytest.approx(states[1], abs=1e-6)
