"""The product's pipeline and unmodified kernels against the CPU path, on real stores."""

import numpy as np
import pytest
from pyscf import scf

from lsfock_gpu import FockBuilder, apply
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.slab import Header
from tests.support import damage, reader
from tests.support.molecules import densities, exact_energy, exact_jk, make

pytestmark = pytest.mark.usefixtures("only_contraction")

# Two domains, ragged panels and every width of row, in few enough rows to emulate.
MOL = make(
    "O 0 0 0; Li 0.2 1.1 1.4; H 3.1 2.2 0.3; Be 4.4 3 3",
    {"default": "sto-3g", "O": "cc-pvdz", "Be": "6-31g*"},
)
SMALL = make("Li 0 0 0; H 0 0.4 1.5; H 0.3 3.2 3.9; H 0.2 5.6 5.2", "sto-3g")
DISK, HOST, VIDEO = {"gpu_cache": 0, "cache": 0}, {"gpu_cache": 0}, {}


def compare(mol, dm, parts=(True, True), is_change=False, **options):
    """Returns the GPU's build."""
    found, builds = [], []
    for device in ("gpu", "cpu"):
        with FockBuilder(mol, device=device, store="store", **options) as builder:
            assert builder._stored.device.name == device
            found.append(builder._stored.jk(dm, 0, *parts, is_change))
            builds += builder._stored.builds
    for on_gpu, on_cpu in zip(*found, strict=True):
        # Single precision sums in another order, on values of up to 2^18 rounding steps.
        allowed = 10 * options.get("threshold", 1e-10)
        assert on_gpu is on_cpu is None or np.abs(on_gpu - on_cpu).max() < allowed
    assert builds[0].integrals_used == builds[1].integrals_used > 0
    return builds[0]


def test_every_row_width_and_class(card):
    seen = set()
    for threshold in (1e-10, 1e-14):
        compare(
            MOL,
            densities(MOL) / (1 if threshold > 1e-12 else 40),
            threshold=threshold,
            overwrite=True,
            **DISK,
        )
        for path in damage.slabs("store"):
            for magnitude, *_, widths, _ in reader.rows(path.read_bytes()):
                seen |= {(magnitude, width) for width in widths.tolist()}
    ranges = zip(fmt.LEAST_WIDTH, (32, *fmt.MOST_WIDTH[1:]), strict=True)
    every = {(n, width) for n, (low, high) in enumerate(ranges) for width in range(low, high + 1)}
    assert seen >= every - {(4, 1)} | {(0, 8), (0, 16)}


@pytest.mark.parametrize("tiers", [DISK, HOST, VIDEO, DISK | {"disk": 0}])
def test_one_tier(card, tiers):
    build = compare(make("water:2"), densities(make("water:2")), **tiers)
    assert (build.bytes_read > 0) == (tiers == DISK)


def test_all_tiers_in_one_build(card):
    # The threads' order decides which slab goes where. In any order, each cache has room for one
    # or two of the five small slabs, and the disk for a middling one but not for the largest.
    mol, limits = make("water:3"), {"gpu_cache": "45kB", "cache": "45kB", "disk": "350kB"}
    with FockBuilder(mol, device="gpu", **limits) as builder:
        assert np.abs(builder.jk(dm := densities(mol)) - exact_jk(mol, dm)).max() < 1e-8
        tiers = builder._stored.tiers
        assert tiers.in_video and tiers.cached and tiers.streamed() and tiers.missing()
        assert builder._stored.builds[0].bytes_read > 0


@pytest.mark.parametrize("parts", [(True, True), (True, False), (False, True)])
@pytest.mark.parametrize("kind", ["stack", "non-symmetric", "complex"])
def test_kinds_of_density(card, kind, parts):
    dm = densities(SMALL, *[3] * (kind == "stack"), symmetric=kind == "stack")
    compare(SMALL, dm + 1j * dm**2 if kind == "complex" else dm, parts, **DISK)


def test_a_stack_over_two_domains(card):
    compare(MOL, densities(MOL, 2, symmetric=False)[:, :, :] / 2, threshold=1e-6)


def test_screening_skips_tiles_and_reads(card):
    dm = np.zeros((MOL.nao, MOL.nao))
    dm[:2, :2] = 1e-6
    build = compare(MOL, dm, is_change=True, **DISK)
    assert 0 < build.bytes_read < 0.7 * sum(path.stat().st_size for path in damage.slabs("store"))


def test_near_blocks_on_the_card_and_far_ones_on_the_cpu(card):
    mol = make(
        "; ".join(f"He {1.5 * (n % 3)} {n // 3 % 2} {40 * (n // 6)}" for n in range(12)), "sto-3g"
    )
    with FockBuilder(mol, device="gpu") as builder:
        assert builder._stored.factory.plan.far is not None
        assert np.abs(builder.jk(dm := densities(mol)) - exact_jk(mol, dm)).max() < 3e-9


def test_a_whole_scf(card):
    mf = apply(scf.RHF(make(basis="sto-3g")), device="gpu", **DISK).run()
    assert mf._lsfock_geometry.stores[0].device.name == "gpu"
    assert mf.converged and mf.e_tot == pytest.approx(exact_energy(basis="sto-3g"), abs=1e-8)


def compressed_block():
    for path in damage.slabs("store"):
        for block in Header.from_page(path.read_bytes()[: fmt.PAGE])[0].blocks:
            if block.codec == fmt.ZSTD:
                return path, block
    raise AssertionError("no index is compressed")


def mends(caplog, spoil, words):
    with FockBuilder(SMALL, device="gpu", store="store", **DISK) as builder:
        whole = damage.contents("store")
        spoil()
        tiers = builder._stored.tiers
        if "outside" in words:  # as if it was forged before the store was opened
            tiers.on_disk = {number: tiers.files.header(number) for number in tiers.on_disk}
        assert np.abs(builder.jk(dm := densities(SMALL)) - exact_jk(SMALL, dm)).max() < 3e-9
    return words in caplog.text and damage.contents("store") == whole


def test_a_damaged_block_never_reaches_the_decompressor(card, caplog):
    frames = []

    def spoil():
        path, block = compressed_block()
        damage.flip(path, start := fmt.PAGE + block.index_offset + block.frames[0] // 2)
        frames.append(path.read_bytes()[start - block.frames[0] // 2 :][: block.frames[0]])

    assert mends(caplog, spoil, "fails its checksum")
    assert card is None or (card.frames_decoded and frames[0] not in card.frames_decoded)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda: damage.forge(*damage.raw_block("store"), 0, b"\xff" * 4), "points outside"),
        (lambda: damage.forge(*damage.raw_block("store"), 16, b"\xff" * 4), "points outside"),
        (lambda: damage.slabs("store")[0].write_bytes(bytes(5000)), "slab"),
        (lambda: damage.slabs("store")[0].unlink(), "cannot be read"),
    ],
)
def test_other_damage_is_mended(card, caplog, spoil, words):
    assert mends(caplog, spoil, words)
