from importlib.util import find_spec

import pytest

from lsfock_gpu.fock.choice import find_gpu
from lsfock_gpu.runtime.offload import Offload
from tests.gpu.emulator import emulated


@pytest.fixture
def emulator(monkeypatch, tmp_path_factory):
    """Its card passes the self-test once for all the tests of a process."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp()))
    if not find_spec("kvikio"):
        pytest.skip("kvikio is not installed: see 'make test'")
    with emulated() as machine:
        yield machine


@pytest.fixture
def untested(emulator, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return emulator


@pytest.fixture(params=["emulated", pytest.param("real", marks=pytest.mark.gpu)])
def card(request):
    """The same test on the emulator and, with `pytest -m gpu`, on a device."""
    if request.param == "emulated":
        return request.getfixturevalue("emulator")
    found = find_gpu(0)
    assert found.self_test != "failed", found.reason
    if found.card is None:
        pytest.skip(f"no GPU: {found.reason}")
    return None


@pytest.fixture
def only_contraction(monkeypatch):
    """The card contracts a store of any size. The CPU makes it, and compresses its indices."""
    monkeypatch.setattr("lsfock_gpu.fock.choice.LEAST_WORK", 0)
    monkeypatch.setattr("lsfock_gpu.fock.choice._is_faster", lambda *_: True)
    monkeypatch.setattr("lsfock_gpu.fock.choice.Dispatcher", lambda *_: Offload())
