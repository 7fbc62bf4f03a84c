import errno
import gc
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from pyscf import scf
from pyscf.pbc import gto as periodic

from lsfock_gpu import FockBuilder, LsfockError
from lsfock_gpu.cpu import panel
from lsfock_gpu.slabs import making, plan
from tests.support import damage
from tests.support.molecules import densities, exact_jk, make

pytestmark = pytest.mark.slow

MOL = make("water:4")
DM = densities(MOL)
EXACT = exact_jk(MOL, DM)
CLOSE = 3e-10 * MOL.nao


@pytest.fixture(scope="module")
def builder():
    with FockBuilder(MOL, device="cpu", disk=0) as made:
        yield made


@pytest.mark.parametrize("shape", [(), (1,), (2,), (7,), (2, 3)])
@pytest.mark.parametrize("hermi", [0, 1, 2])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_any_density_as_pyscf(builder, shape, hermi, imaginary):
    real, other = (densities(MOL, *shape, symmetric=False, seed=n) for n in (1, 2))
    dm = real + imaginary * other
    dm = dm + (0, 1, -1)[hermi] * dm.conj().swapaxes(-1, -2)
    found = np.array(builder.jk(dm, hermi))
    assert (found.shape[1:], found.dtype) == (dm.shape, dm.dtype)
    assert np.abs(found - scf.hf.get_jk(MOL, dm, hermi=0)).max() < 2 * CLOSE


@pytest.mark.parametrize("stack", [DM, [DM, DM]])
def test_j_or_k_alone(builder, stack):
    (j, no_k), (no_j, k) = builder.jk(stack, with_k=False), builder.jk(stack, with_j=False)
    assert no_j is None and no_k is None
    assert max(np.abs(j - EXACT[0]).max(), np.abs(k - EXACT[1]).max()) < CLOSE


@pytest.mark.parametrize("factor", [0, 1e-200, 1e-9, 1e60])
def test_the_size_of_a_density_does_not_matter(builder, factor):
    assert np.abs(builder.jk(DM * factor) - EXACT * factor).max() <= CLOSE * factor


def test_a_wrong_hermi_and_odd_array_types_give_the_right_result(builder):
    odd = [DM.astype(kind) for kind in ("f4", ">f8", np.longdouble)]
    odd += [densities(MOL, symmetric=False).T, np.eye(MOL.nao, dtype=int)]
    for dm in (*odd, np.broadcast_to(0.5, DM.shape)):
        assert np.abs(builder.jk(dm, hermi=1) - exact_jk(MOL, dm.astype(float))).max() < CLOSE


@pytest.mark.parametrize("rows", [1, 300])
def test_a_stack_whose_panels_are_decoded_in_several_goes(monkeypatch, rows):
    monkeypatch.setattr(panel, "_HELD_ROWS", rows)
    dm, builder = densities(MOL, 3, symmetric=False), FockBuilder(MOL, device="cpu", disk=0)
    assert np.abs(builder.jk(dm, 0) - exact_jk(MOL, dm)).max() < CLOSE


def test_callers_on_several_threads():
    with FockBuilder(MOL, device="cpu", cache=0) as builder, ThreadPoolExecutor(4) as pool:
        for found in pool.map(builder.jk, [DM] * 16):
            assert np.abs(found - EXACT).max() < CLOSE


@pytest.mark.parametrize("dm", [np.eye(3), "text", None, DM * np.nan, [DM, DM[1:]]])
def test_a_bad_density_is_refused(builder, dm):
    with pytest.raises(LsfockError, match="density"):
        builder.jk(dm)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"treshold": 1e-8}, "Did you mean threshold"),
        ({"threshold": 0}, "threshold must"),
        ({"threshold": float("nan")}, "threshold must"),
        ({"screening": -1}, "screening must"),
        ({"cache": "lots"}, "cache must"),
        ({"disk": -5}, "disk must"),
        ({"threads": 0}, "threads must"),
        ({"device": "tpu"}, "device must"),
        ({"store": 3}, "store must"),
        ({"comm": "world"}, "comm must"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(LsfockError, match=words):
        FockBuilder(MOL, **options)


def test_what_is_no_molecule_is_refused():
    for thing, words in (
        ("water", "molecule"),
        (periodic.M(atom="He", a=4 * np.eye(3)), "periodic"),
    ):
        with pytest.raises(LsfockError, match=words):
            FockBuilder(thing)


# The threads' order decides which slabs are kept. The disk always gets more than the cache.
@pytest.mark.parametrize("store", [None, "store"])
@pytest.mark.parametrize("cache", [0, "100kB", None])
@pytest.mark.parametrize("disk", [0, 500_000, None])
def test_every_mix_of_cache_disk_and_recomputing(store, cache, disk, scratch):
    with FockBuilder(MOL, store=store, cache=cache, disk=disk, device="cpu", threads=3) as builder:
        for _ in range(2):
            assert np.abs(builder.jk(DM) - EXACT).max() < CLOSE
        written = sum(path.stat().st_size for path in scratch.parent.rglob("*.slab"))
        assert disk is None or written <= disk
        assert (builder._stored.builds[-1].bytes_read > 0) == (cache is not None and disk != 0)
        assert bool(builder._stored.tiers.missing()) == (None not in (cache, disk))
    assert not os.listdir(scratch)


def test_a_short_disk_keeps_the_dearest_slabs():
    with FockBuilder(make("water:3", "cc-pvdz"), cache=0, disk="3MB", device="cpu") as builder:
        tiers, plan = builder._stored.tiers, builder._stored.factory.plan
        price = plan.cost / plan.most_bytes
        assert np.median(price[list(tiers.on_disk)]) > np.quantile(price[tiers.missing()], 0.75)


def test_batches_cut_into_slabs_and_an_arena_that_must_grow(monkeypatch):
    monkeypatch.setattr(plan, "SLAB_ROWS", 300)
    monkeypatch.setattr(making, "_FIRST_ARENA_ROWS", 8)
    with FockBuilder(MOL, cache=0, device="cpu") as builder:
        assert np.bincount(builder._stored.factory.plan.batch).max() > 1
        assert np.abs(builder.jk(DM) - EXACT).max() < CLOSE


def test_screening_skips_reads_and_a_stack_shares_one():
    with FockBuilder(MOL, cache=0, device="cpu") as builder:
        stored = builder._stored
        builder.jk(DM), builder.jk([DM] * 5)
        small = stored.jk(DM * 1e-5, 1, True, True, is_change=True)
    whole, stack, lean = stored.builds
    assert stack.bytes_read == whole.bytes_read > lean.bytes_read > 0
    assert whole.integrals_used == stored.statistics[0].nonzero > lean.integrals_used
    assert np.abs(small - EXACT * 1e-5).max() < CLOSE


def test_a_file_system_that_refuses_direct_reads(monkeypatch):
    def refusing(path, flags, *rest, real=os.open, **named):
        if flags & os.O_DIRECT:
            raise OSError(errno.EINVAL, "Invalid argument")
        return real(path, flags, *rest, **named)

    monkeypatch.setattr(os, "open", refusing)
    with FockBuilder(MOL, cache=0, device="cpu") as builder:
        assert np.abs(builder.jk(DM) - EXACT).max() < CLOSE
        assert builder._stored.builds[0].bytes_read and not builder._stored.tiers.damage


def test_damage_between_two_builds_is_found(caplog):
    with FockBuilder(MOL, store="store", cache=0, device="cpu") as builder:
        builder.jk(DM)
        first, second, third, *_ = damage.slabs("store")
        damage.flip(first, 5000), os.truncate(second, 6000), third.unlink()
        for _ in range(2):
            assert np.abs(builder.jk(DM) - EXACT).max() < CLOSE
    assert caplog.text.count("damaged") == 1 and "and 2 more" in caplog.text


def test_a_later_edit_of_the_molecule_changes_nothing():
    mol = make("water:4")
    with FockBuilder(mol, cache=0, disk=0, device="cpu") as builder:
        mol._env[mol._atm[0, 1]] += 1
        assert np.abs(builder.jk(DM) - EXACT).max() < CLOSE


def test_files_and_threads_go_with_the_object(scratch, capfd):
    gc.collect()
    before = psutil.Process().num_fds(), psutil.Process().num_threads()
    builder = FockBuilder(MOL, cache=0, device="cpu")
    builder.jk(DM)
    assert os.listdir(scratch)
    del builder
    gc.collect()
    assert not os.listdir(scratch) and capfd.readouterr() == ("", "")
    assert psutil.Process().num_fds() <= before[0]
    assert psutil.Process().num_threads() <= before[1]


def test_a_closed_builder_says_so():
    with FockBuilder(make(), device="cpu") as builder:
        pass
    with pytest.raises(LsfockError, match="closed"):
        builder.jk(np.eye(13))
