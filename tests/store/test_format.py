"""Released stores keep opening, and no stored number is trusted."""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lsfock_gpu import FockBuilder
from lsfock_gpu.errors import DamageError
from lsfock_gpu.store import arrays
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.slab import Header, _seal
from tests.support import damage, reader
from tests.support.commands import run
from tests.support.molecules import densities, exact_energy, exact_jk, make

FIXTURES = Path(__file__).with_name("fixtures")
# The first fixture was made by: lsfock-gpu run lih.xyz --basis sto-3g --store version-1
ATOMS = "; ".join((FIXTURES / "lih.xyz").read_text().splitlines()[2:])
with_tmp_path = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def test_a_store_with_a_far_field_opens_whole():
    assert fmt.VERSION == 2, "a new version needs a fixture"
    # Made by: lsfock-gpu run clusters.xyz --basis sto-3g --store version-2
    shutil.copytree(FIXTURES / "version-2", "store")
    before, atoms = (
        damage.contents("store"),
        (FIXTURES / "clusters.xyz").read_text().splitlines()[2:],
    )
    assert run("store", "verify", "store", "--json").json["version"] == 2
    job = "run", FIXTURES / "clusters.xyz", "--basis", "sto-3g", "--store", "store", "--json"
    for _ in range(2):
        result = run(*job).json
        assert result["store"]["reused"] and before.keys() <= damage.contents("store").keys()
        assert result["energy"] == pytest.approx(exact_energy("; ".join(atoms), "sto-3g"), abs=3e-8)
        damage.slabs("store")[0].unlink()


def test_a_released_store_opens_whole():
    shutil.copytree(FIXTURES / "version-1", "store")
    before = damage.contents("store")
    assert run("store", "verify", "store").status == 0
    job = "run", FIXTURES / "lih.xyz", "--basis", "sto-3g", "--store", "store", "--json"
    finished = run(*job)
    assert finished.json["store"]["reused"] and "Making" not in finished.err
    assert finished.json["energy"] == pytest.approx(exact_energy(ATOMS, "sto-3g"), abs=2e-9)
    assert before.items() <= damage.contents("store").items()

    damage.slabs("store")[0].unlink()  # its recorded plan still makes the same slab
    mol = make(ATOMS, "sto-3g")
    with FockBuilder(mol, store="store", device="cpu") as builder:
        assert np.abs(reader.integrals(builder) - mol.intor("int2e")).max() < 1.5e-10


def test_the_fixture_has_every_class_and_codec():
    found = [b for p in damage.slabs(FIXTURES / "version-1") for b in reader.blocks(p.read_bytes())]
    assert [{block[n] for block in found} for n in (0, 1)] == [set(range(5)), {fmt.RAW, fmt.ZSTD}]


@given(st.integers(8, fmt.HEADER.itemsize - 1), st.integers(0, 255))
def test_a_resealed_header_is_refused_or_consistent(at, value):
    page = bytearray(damage.slabs(FIXTURES / "version-1")[0].read_bytes()[: fmt.PAGE])
    page[at if at % 2 else at % 140] = value
    try:
        header, _ = Header.from_page(bytes(page[:-16]) + _seal(bytes(page)))
    except DamageError:
        return
    for block in header.blocks:
        frames = list(block.placed_frames())
        assert frames[-1].offset + frames[-1].size <= block.offset + block.size
        assert sum(frame.length for frame in frames) == block.index_bytes


@with_tmp_path
@given(st.integers(0, 2**32))
def test_a_forged_index_never_crashes_a_kernel(seed):
    random, mol = np.random.default_rng(seed), make(ATOMS, "sto-3g")
    with tempfile.TemporaryDirectory() as store:
        shutil.copytree(FIXTURES / "version-1", store, dirs_exist_ok=True)
        path = random.choice(damage.slabs(store))
        blocks = Header.from_page(path.read_bytes()[: fmt.PAGE])[0].blocks
        block = blocks[random.integers(len(blocks))]
        at = int(block.frames[0] * random.random() ** 2)
        damage.forge(path, block, at, random.bytes(min(4, block.frames[0] - at)))
        with FockBuilder(mol, store=store, cache=0, device="cpu") as builder:
            assert np.isfinite(builder.jk(densities(mol))).all()


@pytest.mark.parametrize("at", [0, 4, 8, 16, 20])
def test_an_index_that_points_outside_is_mended(at, caplog):
    mol = make()
    FockBuilder(mol, store="store", device="cpu").close()
    damage.forge(*damage.raw_block("store"), at, b"\xff\xff\xff\x7f")
    with FockBuilder(mol, store="store", device="cpu") as builder:
        assert np.abs(builder.jk(dm := densities(mol)) - exact_jk(mol, dm)).max() < 5e-9
    assert "points outside" in caplog.text


@pytest.mark.parametrize("name", ["site_slots", "a", "batch_starts", "lanes", "batch"])
def test_a_resealed_plan_that_points_outside_is_replaced(name, caplog):
    from lsfock_gpu.slabs.plan import Plan
    from lsfock_gpu.store.manifest import Manifest, read_manifest

    mol, store = make(), Path("store")
    FockBuilder(mol, store=store, device="cpu").close()
    plan = arrays.read_arrays(store / "lsfock-plan.arrays")
    plan[name].flat[1] = 10**6
    (store / "lsfock-plan.arrays").write_bytes(arrays.to_bytes(plan, True))
    manifest = Manifest(**vars(read_manifest(store)) | {"plan": Plan(**plan).digest})
    (store / "lsfock-store.json").write_bytes(manifest.to_bytes())
    with FockBuilder(mol, store=store, device="cpu") as builder:
        assert np.abs(builder.jk(dm := densities(mol)) - exact_jk(mol, dm)).max() < 5e-9
    assert "does not fit" in caplog.text


@pytest.mark.parametrize("more", [(), ("--overwrite",)])
def test_a_newer_format_is_refused_by_name_and_left_whole(more):
    run("run", "water:1", "--store", "store")
    manifest = Path("store/lsfock-store.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 99}))
    before = damage.contents("store")
    assert run("run", "water:1", "--store", "store", *more).refused("version 99", "Upgrade")
    assert run("store", "info", "store").refused("version 99")
    assert damage.contents("store") == before
