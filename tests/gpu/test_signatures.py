"""The stand-ins accept no call that the installed CuPy and nvCOMP would refuse."""

import inspect
import re
from types import SimpleNamespace

import pytest

from tests.gpu.emulator import standins

cupy, nvcomp = pytest.importorskip("cupy"), pytest.importorskip("nvidia.nvcomp")


def documented(function, name):
    """The parameter names of each overload, which compiled packages keep in docstrings."""
    texts = re.findall(rf"^\s*(?:\d\. )?(?:\w+\.)?{name}\((.*)\)", function.__doc__ or "", re.M)
    found = [
        [
            re.split("[=:]", x)[0].split()[-1].lstrip("\\")
            for x in re.sub(r"\(\)", "", text).split(",")
            if x
        ]
        for text in texts
    ]
    if not found:
        found = [list(inspect.signature(function).parameters)]
    return [[x for x in names if x != "self"] for names in found]


def accepts(real, name, standin):
    own = [x for x in inspect.signature(standin).parameters.values() if x.name != "self"]
    positional = [x.name for x in own if x.kind == x.POSITIONAL_OR_KEYWORD]
    named = {x.name for x in own if x.kind == x.KEYWORD_ONLY}
    return any(
        names[: len(positional)] == positional and named <= set(names)
        for names in documented(real, name)
    )


def pairs(standin, real):
    for name, item in vars(standin).items():
        if isinstance(item, SimpleNamespace):
            yield from pairs(item, getattr(real, name))
        elif not name.startswith("_") or name in ("__call__", "__enter__", "__exit__"):
            yield name, item, real
            if inspect.isclass(item):
                yield from pairs(item, getattr(real, name))


PAIRS = [
    *pairs(standins.cupy, cupy),
    *pairs(standins.nvcomp, nvcomp),
    *pairs(standins.RawKernel, cupy.RawKernel),
]


@pytest.mark.parametrize(("name", "standin", "owner"), PAIRS, ids=[x[0] for x in PAIRS])
def test_a_stand_in_has_the_real_signature(name, standin, owner):
    if name == "by_pointer":  # the emulator's own
        assert not hasattr(owner, name)
    elif name in ("RAW", "CUDADriverError", "__enter__", "__exit__"):
        assert hasattr(owner, name)
    elif name == "matmul":  # a ufunc, which has no signature of its own
        assert "matmul(x1, x2" in cupy.matmul.__doc__
    elif name == "Codec":  # it takes **kwargs, and lists them in words
        assert all(
            f"{x}:" in owner.Codec.__init__.__doc__ for x in inspect.signature(standin).parameters
        )
    elif name == "ndarray":
        assert accepts(
            cupy._core.core._ndarray_base if not owner.ndarray.__doc__ else owner.ndarray,
            "(?:__init__|ndarray)",
            standin,
        )
    else:
        assert accepts(getattr(owner, name), name, standin)


def test_the_attributes_that_the_product_reads_and_sets():
    assert hasattr(cupy.RawKernel, "max_dynamic_shared_size_bytes")
    assert all(hasattr(x, "ptr") for x in (cupy.cuda.Memory, cupy.cuda.MemoryPointer))
    assert hasattr(nvcomp.Array, "buffer_size") and hasattr(cupy.cuda.Device, "id")
    assert hasattr(nvcomp.BatchArray, "__getitem__") and hasattr(nvcomp.BatchArray, "__len__")
    assert cupy.cuda.Stream.null.ptr == 0
    assert (cupy.cuda.runtime.memcpyHostToDevice, cupy.cuda.runtime.memcpyDeviceToHost) == (1, 2)


def test_a_wrong_signature_would_be_noticed():
    assert not accepts(cupy.cuda.runtime.memcpyAsync, "memcpyAsync", lambda src, dst: None)
    assert not accepts(cupy.cuda.Event, "Event", lambda *, blocking: None)
