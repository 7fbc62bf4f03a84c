"""From numba's arguments to traced ones, within a function that any thread can run."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from types import SimpleNamespace
from typing import Any

from llvmlite import ir
from numba import types

from lsfock_gpu.simd.control import NULL, Cell, denormals_flushed, when
from lsfock_gpu.simd.crew import WORKER, Crew, lead
from lsfock_gpu.simd.private import Copies, Private, PrivateZeros, allocated, own_copy
from lsfock_gpu.simd.values import F64, I64, Pointer, Traced, Value, convert, emitter

_NO_MEMORY = -(1 << 63)


def _items(context: Any, kinds: Any, values: Any) -> list[Traced]:
    extract = emitter.get().extract_value
    return [_traced(context, kind, extract(values, n)) for n, kind in enumerate(kinds)]


def _traced(context: Any, kind: Any, value: Any) -> Traced:
    emit = emitter.get()
    if isinstance(kind, types.Array):
        if kind.layout != "C":
            raise TypeError("kernels take C-contiguous arrays")
        return Pointer(context.make_array(kind)(context, emit, value).data, str(kind.dtype))
    if isinstance(kind, types.BaseTuple):
        if not isinstance(kind, types.BaseNamedTuple):
            raise TypeError("kernels take named tuples, not bare ones")
        items = dict(zip(kind.fields, _items(context, kind, value), strict=True))
        return SimpleNamespace(**items, _class=kind.instance_class)
    if isinstance(kind, types.Boolean):
        return Value(value)
    return Value(convert(Value(value), F64 if isinstance(kind, types.Float) else I64))


def _find(wanted: type, fields: dict) -> Iterator[tuple[dict, Any]]:
    """The holder and the name of each tuple of this class, at any depth."""
    for name, item in fields.items():
        if isinstance(item, SimpleNamespace):
            yield from [(fields, name)] if item._class is wanted else _find(wanted, vars(item))


def _run(function: Callable[..., Traced], arguments: dict[int, Traced], seat: Value) -> Traced:
    for holder, name in list(_find(Copies, arguments)):
        holder[name] = own_copy(holder[name], seat)
    result, has_memory = Cell(_NO_MEMORY), seat >= 0
    with ExitStack() as allocations:
        for wanted in (Private, PrivateZeros):
            if found := list(_find(wanted, arguments)):
                buffers = [holder[name] for holder, name in found]
                done, places = allocations.enter_context(allocated(buffers, wanted is PrivateZeros))
                has_memory &= done
                for (holder, name), place in zip(found, places, strict=True):
                    holder[name] = place
        with when(has_memory, likely=True), denormals_flushed():
            returned = function(*arguments.values())
            result.value = 0 if returned is None else returned
    return result.value


def _worker(context: Any, function: Callable[..., Traced], kinds: Any, packed: Any) -> ir.Function:
    module = emitter.get().module
    worker = ir.Function(module, WORKER, module.get_unique_name("worker"))
    worker.linkage = "internal"
    worker.attributes.add("noinline")
    token = emitter.set(emit := ir.IRBuilder(worker.append_basic_block()))
    try:
        values = emit.load(emit.bitcast(worker.args[0], packed.as_pointer()))
        arguments = dict(enumerate(_items(context, kinds, values)))
        emit.ret(_run(function, arguments, Value(worker.args[1])).ir)
    finally:
        emitter.reset(token)
    return worker


def emit_call(context: Any, function: Callable[..., Traced], kinds: Any, values: Any) -> ir.Value:
    emit = emitter.get()
    worker = _worker(context, function, kinds, values.type)
    with emit.goto_entry_block():
        packed = emit.alloca(values.type)
    emit.store(values, packed)
    address = emit.bitcast(packed, NULL.type)
    if crew := next(_find(Crew, dict(enumerate(_items(context, kinds, values)))), None):
        result = lead(crew[0][crew[1]], worker, address)
    else:
        result = Value(emit.call(worker, [address, I64(0)]))
    with when(result == _NO_MEMORY, likely=False):
        context.call_conv.return_user_exc(emit, MemoryError, ())
    return result.ir
