import pytest
from hypothesis import given
from hypothesis import strategies as st

from lsfock_gpu import FockBuilder, LsfockError
from lsfock_gpu.runtime import machine
from lsfock_gpu.runtime.units import parse_size, size_text
from tests.support.molecules import make

GROUPS = {
    "0::/job/step": {
        "job/memory.max": "300000000",
        "job/memory.stat": "anon 100000000\nfile 150000000",
        "job/step/memory.max": "max",
        "job/step/cpu.max": "50000 100000",
    },
    "4:memory:/job\n3:cpu,cpuacct:/job": {
        "memory/job/memory.limit_in_bytes": "300000000",
        "memory/job/memory.stat": "total_rss 100000000",
        "cpu,cpuacct/job/cpu.cfs_quota_us": "100000",
        "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
    },
}


@pytest.mark.parametrize("membership", GROUPS)
def test_control_groups_limit_memory_and_cores(membership, tmp_path, monkeypatch, caplog):
    for name, text in (GROUPS[membership] | {"self": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "self")
    assert (machine.free_memory(), machine.usable_cores()) == (200_000_000, 1)
    with FockBuilder(make(), cache="8GiB", device="cpu") as builder:
        assert builder._stored.tiers.cache_room < 200_000_000
    with pytest.raises(LsfockError, match="200 MB is free"):
        FockBuilder(make("ala:40"))


@pytest.mark.parametrize(
    ("text", "size"),
    [("0", 0), ("500MB", 5e8), ("8GiB", 8 << 30), ("1.5 gb", 1.5e9), ("2k", 2000), (1e9, 1e9)],
)
def test_sizes(text, size):
    assert parse_size(text, "cache") == size


@given(st.integers(0, 9 * 10**14))
def test_a_printed_size_reads_back(size):
    assert parse_size(size_text(size), "cache") == pytest.approx(size, rel=0.006)
