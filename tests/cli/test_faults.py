"""Kills, damage, the wrong store, other processes and full disks, with real files and processes."""

import os
import resource
import signal
import sys
import tempfile
from functools import partial
from pathlib import Path

import pytest

from lsfock_gpu import FockBuilder
from lsfock_gpu.runtime import machine
from tests.support import damage
from tests.support.commands import ROOT, finish, read_until, run, start, wait_until
from tests.support.molecules import exact_energy, make

pytestmark = pytest.mark.slow

JOB = "run", "water:3", "--store", "store", "--json"
SLOW = "run", "ala:1", "--threads", 1, "--device", "cpu", "--json"


def is_right(finished, atoms="water:3", **settings):
    assert finished.json["energy"] == pytest.approx(exact_energy(atoms, **settings), abs=2e-8)
    return True


def identities(paths):
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in paths}


def test_charge_spin_and_method_share_a_store():
    assert not run(*JOB).json["store"]["reused"]
    before = identities(damage.slabs("store"))
    again = run(*JOB, "--multiplicity", 3, "--method", "pbe0", "--charge", 2, "--max-cycles", 1)
    assert again.json["store"]["reused"] and identities(damage.slabs("store")) == before


def test_finished_slabs_survive_kill_9():
    process = start(*SLOW, "--store", "store")
    wait_until(lambda: len(damage.slabs("store")) >= 3, process)
    process.kill(), finish(process)
    before = identities(damage.slabs("store"))
    assert is_right(run(*SLOW, "--store", "store"), "ala:1")
    assert before.items() <= identities(damage.slabs("store")).items()
    assert run("store", "verify", "store").status == 0 and not list(Path("store").glob("*.partial"))


def test_only_the_same_problem_resumes_from_a_kept_density():
    fresh = run("run", "water:3", "--method", "uhf", "--json").json
    assert run(*JOB, "--max-cycles", 5).status == 3
    other = run(*JOB, "--method", "uhf")
    assert "Resuming" not in other.err and other.json["cycles"] == fresh["cycles"]
    same = run(*JOB)
    assert is_right(same) and "Resuming" in same.err and same.json["cycles"] < fresh["cycles"]
    assert "Resuming" not in run(*JOB).err


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("phase", ["store", "SCF"])
def test_a_signal_stops_the_run_and_removes_scratch(number, phase, scratch):
    process = start(*SLOW, "--cache", 0, "--conv-tol", 1e-14, "--level-shift", 50)
    wait_until(lambda: list(scratch.glob("*/*.slab")), process)
    if phase == "SCF":
        read_until(process, "cycle")
    process.send_signal(number)
    finished = finish(process)
    assert finished.status == 130 and "Traceback" not in finished.err and not os.listdir(scratch)


def test_scratch_of_the_dead_is_cleared_and_that_of_the_living_is_not(scratch):
    with FockBuilder(make(), cache=0, device="cpu"):
        (scratch / "notes.txt").write_text("mine")
        living = set(os.listdir(scratch))
        process = start(*SLOW, "--cache", 0)
        wait_until(lambda: len({path.parent for path in scratch.glob("*/*.slab")}) == 2, process)
        process.kill(), finish(process)
        assert run("run", "water:1").status == 0 and set(os.listdir(scratch)) == living


DAMAGE = {
    "flipped value": lambda: damage.flip(damage.slabs("store")[0], 5000),
    "flipped header": lambda: damage.flip(damage.slabs("store")[0], 84),
    "flipped padding": lambda: damage.flip(damage.slabs("store")[0], -1),
    "short file": lambda: os.truncate(damage.slabs("store")[0], 9000),
    "missing file": lambda: damage.slabs("store")[0].unlink(),
    "misplaced file": lambda: os.replace(*damage.slabs("store")[:2]),
    "flipped manifest": lambda: damage.flip(Path("store/lsfock-store.json"), 90),
    "missing manifest": lambda: os.remove("store/lsfock-store.json"),
    "flipped plan": lambda: damage.flip(Path("store/lsfock-plan.arrays"), 300),
    "missing plan": lambda: os.remove("store/lsfock-plan.arrays"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_is_found_and_mended(kind):
    run(*JOB)
    DAMAGE[kind]()
    untouched = identities(damage.slabs("store")[2:])
    assert run("store", "verify", "store").status == 1
    finished = run(*JOB)
    assert is_right(finished) and "damaged" in finished.err
    assert run("store", "verify", "store").status == 0
    assert len(untouched.items() - identities(damage.slabs("store")).items()) <= 1


@pytest.mark.parametrize("kind", [None, "flipped value", "missing file", "missing manifest"])
def test_a_read_only_store_works_and_stays_as_it_is(kind):
    run(*JOB)
    DAMAGE.get(kind, lambda: None)()
    before = damage.contents("store")
    for path in (*before, Path("store")):
        path.chmod(0o555)
    finished = run(*JOB, "--cache", 0)
    assert is_right(finished) and ("damaged" in finished.err) == bool(kind)
    assert damage.contents("store") == before


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ("water:2", "geometry (H6O3 in the store, H4O2 here)"),
        ("water:3 --basis 3-21g", "basis (6-31g in the store, 3-21g here)"),
        ("water:3 --threshold 1e-9", "threshold (1e-10 in the store, 1e-09 here)"),
        ("water:3 --cartesian", "spherical in the store"),
    ],
)
def test_the_wrong_store_is_refused_and_left_whole(other, words):
    run(*JOB)
    foreign = {Path("store", name): b"mine" for name in ("notes.txt", "a.slab", "lsfock-notes")}
    for path, data in foreign.items():
        path.write_bytes(data)
    before, job = damage.contents("store"), ["run", *other.split(), "--store", "store", "--json"]
    assert run(*job).refused(words, "--overwrite") and damage.contents("store") == before
    assert not run(*job, "--overwrite").json["store"]["reused"]
    assert foreign.items() <= damage.contents("store").items()
    assert run("store", "verify", "store").status == 0


def test_a_store_without_its_manifest_is_still_not_taken_for_another():
    run(*JOB)
    DAMAGE["missing manifest"]()
    assert run(*JOB, "--basis", "3-21g").refused("another geometry, basis or threshold")


def test_readers_share_a_store_that_nobody_can_overwrite():
    with FockBuilder(make("water:3"), store="store", device="cpu"):
        for process in [start(*JOB, "--cache", 0) for _ in range(2)]:
            assert is_right(finish(process))
        assert run(*JOB, "--basis", "3-21g", "--overwrite").refused("reading it", status=1)


def test_a_second_writer_waits_and_says_for_whom():
    first = start(*SLOW, "--store", "store")
    wait_until(lambda: damage.slabs("store"), first)
    first.send_signal(signal.SIGSTOP)
    try:
        second = start(*SLOW, "--store", "store")
        assert f"process {first.pid}" in read_until(second, "waiting")
    finally:
        first.send_signal(signal.SIGCONT)
    first, second = finish(first), finish(second)
    assert is_right(first, "ala:1") and is_right(second, "ala:1") and second.json["store"]["reused"]


def test_a_capped_store_recomputes_the_rest_and_grows_later():
    finished = run(*JOB, "--disk", "400kB", "--cache", 0)
    store = finished.json["store"]
    assert is_right(finished) and "recomputed in every build" in finished.err
    assert 0 < store["recomputed_fraction"] < 1 and store["bytes"] <= 400_000
    assert run("store", "verify", "store").status == 0
    assert run(*JOB, "--cache", 0).json["store"]["recomputed_fraction"] == 0
    direct = run("run", "water:3", "--disk", 0, "--cache", 0, "--json")
    assert is_right(direct) and direct.json["store"]["recomputed_fraction"] == 1


@pytest.mark.parametrize("limit", [8192, 50_001])
@pytest.mark.parametrize("place", ["--store", "--scratch"])
def test_a_write_that_fails_part_way(limit, place):
    full = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (limit, limit))
    finished = run("run", "water:3", place, "store", "--cache", 0, "--json", prepare=full)
    assert is_right(finished) and "cannot write" in finished.err
    assert finished.json["store"]["recomputed_fraction"] > 0
    assert not list(Path("store").rglob("*.partial")) and "damaged" not in run(*JOB).err


@pytest.mark.skipif(machine.file_system(Path("/dev/shm")) != "tmpfs", reason="there is no tmpfs")
def test_scratch_in_ram_is_warned_of():
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        finished = run("run", "water:3", "--scratch", folder, "--cache", 0, "--json")
    assert is_right(finished) and "tmpfs" in finished.err


def test_a_short_campaign():
    campaign = [sys.executable, ROOT / "benchmarks/faults.py"]
    finished = finish(start("--kills", 8, "--corruptions", 30, "--seed", 7, program=campaign))
    assert finished.status == 0 and "right energy" in finished.out, finished
