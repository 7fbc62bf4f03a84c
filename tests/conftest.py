import os
from pathlib import Path

# Before NumPy loads: commands are forked from a process that has used PySCF.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["PYTHONPATH"] = str(Path(__file__).parents[1])

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Every test works in its own folder, and has its own place for scratch stores."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setenv("PYSCF_TMPDIR", str(folder))
    monkeypatch.chdir(tmp_path)
    return folder


@pytest.fixture
def flags(monkeypatch):
    """Messages name options as on the command line."""
    monkeypatch.setattr("lsfock_gpu.spelling._as_flags", True)
