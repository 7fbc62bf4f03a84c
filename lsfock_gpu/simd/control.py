"""Run-time loops, branches and variables for traced code."""

import platform
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from llvmlite import ir

from lsfock_gpu.simd.values import I64, Pointer, Traced, Value, call, convert, emitter, unify

FOR_EVER = 1 << 62  # steps of a loop

_loop: ContextVar[tuple[ir.Block, ir.Block]] = ContextVar("loop")  # its next step and its exit


class Cell:
    """A variable whose type is that of its first value."""

    def __init__(self, value: Traced) -> None:
        (first,) = unify(value)
        self._kind = first.type
        with emitter.get().goto_entry_block():
            self._address = emitter.get().alloca(first.type)
        self.value = Value(first)

    @property
    def value(self) -> Traced:
        return Value(emitter.get().load(self._address))

    @value.setter
    def value(self, value: Traced) -> None:
        emitter.get().store(convert(value, self._kind), self._address)


def _leave_as_written(branch: ir.Instruction) -> None:
    # The loops are blocked and mostly short: LLVM's unrolling slows them and the compile.
    module = emitter.get().module
    hints = [
        module.add_metadata(["llvm.loop.unroll.disable"]),
        module.add_metadata(["llvm.loop.vectorize.enable", ir.IntType(1)(0)]),
    ]
    node = module.add_metadata([str(len(module.metadata))])
    node.operands = (node, *hints)
    branch.set_metadata("llvm.loop", node)


def span(start: Traced, stop: Traced = None, step: int = 1) -> Iterator[Traced]:
    """`range` at run time: the body of the `for` is traced once."""
    start, stop = (0, start) if stop is None else (start, stop)
    emit, counter = emitter.get(), Cell(Value(convert(start, I64)))
    test, body, advance, end = (emit.append_basic_block() for _ in range(4))
    emit.branch(test)
    emit.position_at_end(test)
    index = counter.value
    emit.cbranch((index < stop if step > 0 else index > stop).ir, body, end)
    emit.position_at_end(body)
    token = _loop.set((advance, end))
    yield index
    _loop.reset(token)
    emit.branch(advance)
    emit.position_at_end(advance)
    counter.value = index + step
    _leave_as_written(emit.branch(test))
    emit.position_at_end(end)


def _jump_if(condition: Value, target: ir.Block) -> None:
    emit = emitter.get()
    onward = emit.append_basic_block()
    emit.cbranch(condition.ir, target, onward)
    emit.position_at_end(onward)


def continue_if(condition: Value) -> None:
    _jump_if(condition, _loop.get()[0])


def break_if(condition: Value) -> None:
    _jump_if(condition, _loop.get()[1])


@contextmanager
def when(condition: Value, likely: bool | None = None) -> Iterator[None]:
    with emitter.get().if_then(condition.ir, likely=likely):
        yield


def either(condition: Value) -> Iterator[bool]:
    """Trace the body of the `for` twice, as the true and the false arm of a branch."""
    with emitter.get().if_else(condition.ir) as arms:
        for truth, arm in zip((True, False), arms, strict=True):
            with arm:
                yield truth


def cases(value: Value, known: Sequence[int]) -> Iterator[int | None]:
    """Trace the body of the `for` for each known value, and with None for any other."""
    emit = emitter.get()
    other, end = emit.append_basic_block(), emit.append_basic_block()
    switch = emit.switch(value.ir, other)
    for case in (*known, None):
        block = other if case is None else emit.append_basic_block()
        if case is not None:
            switch.add_case(case, block)
        emit.position_at_end(block)
        yield case
        emit.branch(end)
    emit.position_at_end(end)


def in_order() -> None:
    """The compiler moves no load or store across this. Left alone, it finishes one register's
    chain of steps before it begins the next, and the CPU waits for each."""
    emitter.get().asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], True)


def call_address(address: Value, *args: ir.Value) -> None:
    """Call the C function at `address` and discard its result."""
    emit = emitter.get()
    signature = ir.FunctionType(ir.VoidType(), [arg.type for arg in args])
    emit.call(emit.inttoptr(address.ir, signature.as_pointer()), args)


NULL = ir.IntType(8).as_pointer()(None)


@contextmanager
def denormals_flushed() -> Iterator[None]:
    """Treat denormal numbers as zero meanwhile: x86 takes a hundred times longer over them."""
    if platform.machine() != "x86_64":
        yield
        return
    modes = Pointer.local(np.int32, 2)
    saved, flushing = ((modes + n).view(np.uint8).ir for n in range(2))
    call("llvm.x86.sse.stmxcsr", ir.VoidType(), saved)
    modes[1] = modes[0] | 0x8040
    call("llvm.x86.sse.ldmxcsr", ir.VoidType(), flushing)
    yield
    call("llvm.x86.sse.ldmxcsr", ir.VoidType(), saved)
