"""Traced numbers, vectors and pointers."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
from llvmlite import ir

Traced = Any  # a kernel argument, or anything computed from one

WIDTH = 32  # lanes: one CUDA warp, four AVX-512 registers of doubles
REGISTER_BYTES = 64
I32, I64, F32, F64 = ir.IntType(32), ir.IntType(64), ir.FloatType(), ir.DoubleType()
_FLAGS = ("contract", "nsz")

emitter: ContextVar[ir.IRBuilder] = ContextVar("emitter")


def _element(kind: ir.Type) -> ir.Type:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def _is_real(kind: ir.Type) -> bool:
    return _element(kind) in (F32, F64)


def llvm_type(dtype: Any) -> ir.Type:
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        return F32 if dtype.itemsize == 4 else F64
    return ir.IntType(8 * dtype.itemsize)


def convert(x: Traced, kind: ir.Type) -> ir.Value:
    """`x` as an LLVM value of type `kind`; a scalar fills every lane of a vector."""
    emit, element = emitter.get(), _element(kind)
    if not isinstance(x, Value):
        number = float(x) if _is_real(kind) else int(x)
        return ir.Constant(kind, number if kind == element else [element(number)] * kind.count)
    value, source = x.ir, _element(x.ir.type)
    if kind != element and value.type == source:
        first = emit.insert_element(kind(ir.Undefined), convert(x, element), I32(0))
        return emit.shuffle_vector(first, first, ir.VectorType(I32, kind.count)(None))
    if source == element:
        return value
    if _is_real(source) and _is_real(element):
        return (emit.fpext if source == F32 else emit.fptrunc)(value, kind)
    if _is_real(source):
        return emit.fptosi(value, kind)
    if _is_real(element):
        return (emit.uitofp if source.width == 1 else emit.sitofp)(value, kind)
    if source.width > element.width:
        return emit.trunc(value, kind)
    return (emit.zext if source.width == 1 else emit.sext)(value, kind)


def unify(*operands: Traced) -> list[ir.Value]:
    """Operands in one type: vectors win over scalars, reals over integers, wide over narrow."""
    kinds = [x.ir.type for x in operands if isinstance(x, Value)] or [I64]
    if any(isinstance(x, float) for x in operands) and not any(map(_is_real, kinds)):
        kinds.append(F64)
    kind = max(kinds, key=lambda k: (k != _element(k), _is_real(k), _element(k) in (I64, F64)))
    return [convert(x, kind) for x in operands]


def call(name: str, result: ir.Type, *args: ir.Value, **options: Any) -> Value:
    emit = emitter.get()
    signature = ir.FunctionType(result, [arg.type for arg in args])
    function = emit.module.globals.get(name) or ir.Function(emit.module, signature, name)
    return Value(emit.call(function, args, **options))


def _suffix(kind: ir.Type) -> str:
    name = _element(kind).intrinsic_name
    return f"v{kind.count}{name}" if isinstance(kind, ir.VectorType) else name


def _operator(real: str, integer: str, reflected: bool = False) -> Any:
    def apply(self: Value, other: Traced) -> Value:
        a, b = unify(other, self) if reflected else unify(self, other)
        if _is_real(a.type):
            return Value(getattr(emitter.get(), real)(a, b, flags=_FLAGS))
        return Value(getattr(emitter.get(), integer)(a, b))

    return apply


def _comparison(symbol: str) -> Any:
    def apply(self: Value, other: Traced) -> Value:
        (a, b), emit = unify(self, other), emitter.get()
        return Value((emit.fcmp_ordered if _is_real(a.type) else emit.icmp_signed)(symbol, a, b))

    return apply


class Value:
    """A scalar or vector known at run time. Scalar integers are 64 bits wide; `>>` keeps sign."""

    __array_ufunc__ = None

    def __init__(self, value: ir.Value) -> None:
        self.ir = value

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", True)
    __truediv__, __rtruediv__ = _operator("fdiv", ""), _operator("fdiv", "", True)
    __floordiv__, __mod__ = _operator("", "udiv"), _operator("", "urem")
    __rfloordiv__ = _operator("", "udiv", True)
    __lshift__, __rlshift__ = _operator("", "shl"), _operator("", "shl", True)
    __rshift__, shift_in_zeros = _operator("", "ashr"), _operator("", "lshr")
    __and__, __or__, __xor__ = _operator("", "and_"), _operator("", "or_"), _operator("", "xor")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __eq__, __ne__ = _comparison("=="), _comparison("!=")

    def __bool__(self) -> bool:
        raise TypeError("a traced value has no truth while tracing: use when() or select()")

    def __invert__(self) -> Value:
        return Value(emitter.get().not_(self.ir))

    def __abs__(self) -> Value:
        return self.apply("fabs")

    def __len__(self) -> int:
        return self.ir.type.count

    def _with_element(self, dtype: Any) -> ir.Type:
        is_vector = isinstance(self.ir.type, ir.VectorType)
        return ir.VectorType(llvm_type(dtype), len(self)) if is_vector else llvm_type(dtype)

    def to(self, dtype: Any) -> Value:
        return Value(convert(self, self._with_element(dtype)))

    def bits_as(self, dtype: Any) -> Value:
        return Value(emitter.get().bitcast(self.ir, self._with_element(dtype)))

    def apply(self, name: str, *others: Traced) -> Value:
        """The LLVM intrinsic `name`, lane by lane."""
        args = unify(self, *others)
        return call(f"llvm.{name}.{_suffix(args[0].type)}", args[0].type, *args)

    def rough_inverse_root(self) -> Value:
        """1 / sqrt(x) to about single precision, by the CPU's estimate where it has one."""
        x = self.to(np.float32).ir
        root = call(f"llvm.sqrt.{_suffix(x.type)}", x.type, x, fastmath=("fast",))
        return Value(emitter.get().fdiv(convert(1, x.type), root.ir, flags=("fast",)))

    def reduce(self, name: str) -> Value:
        """Combine the lanes with an LLVM reduction such as "fmax" or "or"."""
        kind = self.ir.type
        options = {"fastmath": ("fast",)} if _is_real(kind) else {}
        return call(f"llvm.vector.reduce.{name}.{_suffix(kind)}", kind.element, self.ir, **options)

    def total(self) -> Value:
        """The sum of the lanes."""
        value = self
        while len(value) > 1:
            low, high = value.split(len(value) // 2)
            value = low + high
        return Value(emitter.get().extract_element(value.ir, I32(0)))

    def lane_bits(self) -> Value:
        """A vector of truths as one integer, a bit for each lane."""
        emit = emitter.get()
        return Value(emit.zext(emit.bitcast(self.ir, ir.IntType(len(self))), I64))

    def pick(self, lanes: Sequence[int], other: Value | None = None) -> Value:
        """The given lanes of this vector followed by `other`."""
        mask = ir.VectorType(I32, len(lanes))([I32(int(lane)) for lane in lanes])
        second = self if other is None else other
        return Value(emitter.get().shuffle_vector(self.ir, second.ir, mask))

    def split(self, width: int) -> list[Value]:
        return [self.pick(range(start, start + width)) for start in range(0, len(self), width)]


def join(parts: Sequence[Value]) -> Value:
    if len(parts) == 1:
        return parts[0]
    left, right = join(parts[: len(parts) // 2]), join(parts[len(parts) // 2 :])
    return left.pick(range(2 * len(left)), right)


def splat(x: Traced, dtype: Any, width: int = WIDTH) -> Value:
    return Value(convert(x, ir.VectorType(llvm_type(dtype), width)))


def select(condition: Value, then: Traced, otherwise: Traced) -> Value:
    return Value(emitter.get().select(condition.ir, *unify(then, otherwise)))


def maximum(a: Traced, b: Traced) -> Value:
    return select(a > b, a, b)


def minimum(a: Traced, b: Traced) -> Value:
    return select(a < b, a, b)


def bit_length(x: Value) -> Value:
    return 64 - call("llvm.ctlz.i64", I64, convert(x, I64), ir.IntType(1)(0))


def transpose(rows: Sequence[Value]) -> list[Value]:
    """Transpose each n x n square that n vectors hold side by side."""
    rows, count, width = list(rows), len(rows), len(rows[0])
    for bit in (1 << n for n in range(count.bit_length() - 1)):
        low = [width + lane - bit if lane & bit else lane for lane in range(width)]
        high = [width + lane if lane & bit else lane + bit for lane in range(width)]
        for n in (n for n in range(count) if not n & bit):
            a, b = rows[n], rows[n + bit]
            rows[n], rows[n + bit] = a.pick(low, b), a.pick(high, b)
    return rows


class Pointer:
    """The elements of a C-contiguous array, without bounds. A `row` is WIDTH of them."""

    def __init__(self, address: ir.Value, dtype: Any) -> None:
        self.dtype, self.kind = np.dtype(dtype), llvm_type(dtype)
        self.ir = emitter.get().bitcast(address, self.kind.as_pointer())

    @classmethod
    def at(cls, address: Value, dtype: Any) -> Pointer:
        return cls(emitter.get().inttoptr(address.ir, llvm_type(dtype).as_pointer()), dtype)

    @classmethod
    def local(cls, dtype: Any, count: int) -> Pointer:
        """Uninitialised room on the stack."""
        emit = emitter.get()
        with emit.goto_entry_block():
            room = emit.alloca(ir.ArrayType(llvm_type(dtype), count))
        room.align = REGISTER_BYTES
        return cls(room, dtype)

    @classmethod
    def constant(cls, table: np.ndarray) -> Pointer:
        """A table compiled into the kernel."""
        module, data = emitter.get().module, bytearray(np.ascontiguousarray(table).tobytes())
        kind = ir.ArrayType(ir.IntType(8), len(data))
        name = f"table_{hashlib.sha256(data).hexdigest()[:16]}"  # so that its uses share one
        if name in module.globals:
            return cls(module.globals[name], table.dtype)
        variable = ir.GlobalVariable(module, kind, name)
        variable.linkage, variable.global_constant = "internal", True
        variable.initializer = ir.Constant(kind, data)
        variable.align = REGISTER_BYTES
        return cls(variable, table.dtype)

    def pinned(self) -> Pointer:
        """The same address in one register: indexed operands cost Intel CPUs an extra step."""
        signature = ir.FunctionType(self.ir.type, [self.ir.type])
        return Pointer(emitter.get().asm(signature, "", "=r,0", [self.ir], False), self.dtype)

    def or_else(self, condition: Value, other: Pointer) -> Pointer:
        """This address if the condition holds, and otherwise the other."""
        return Pointer(emitter.get().select(condition.ir, self.ir, other.ir), self.dtype)

    def view(self, dtype: Any) -> Pointer:
        return Pointer(self.ir, dtype)

    def __add__(self, offset: Traced) -> Pointer:
        return Pointer(emitter.get().gep(self.ir, [convert(offset, I64)]), self.dtype)

    def __getitem__(self, index: Traced) -> Value:
        return self._widened(emitter.get().load((self + index).ir))

    def __setitem__(self, index: Traced, value: Traced) -> None:
        emitter.get().store(convert(value, self.kind), (self + index).ir)

    def reread(self, index: Traced) -> Value:
        """A load that the optimiser must leave where it is."""
        return self._widened(
            emitter.get().load_atomic((self + index).ir, "monotonic", self.dtype.itemsize)
        )

    def _widened(self, value: ir.Value) -> Value:
        if self.dtype.kind == "f" or self.dtype.itemsize == 8:
            return Value(value)
        emit = emitter.get()
        return Value((emit.sext if self.dtype.kind == "i" else emit.zext)(value, I64))

    def _vector(self, offset: Traced, width: int) -> ir.Value:
        kind = ir.VectorType(self.kind, width)
        return emitter.get().bitcast((self + offset).ir, kind.as_pointer())

    def load(self, offset: Traced, width: int) -> Value:
        return Value(emitter.get().load(self._vector(offset, width), align=self.dtype.itemsize))

    def store(self, offset: Traced, vector: Value) -> None:
        address = self._vector(offset, len(vector))
        emitter.get().store(vector.to(self.dtype).ir, address, align=self.dtype.itemsize)

    def accumulate(self, offset: Traced, vector: Value) -> None:
        self.store(offset, self.load(offset, len(vector)) + vector.to(self.dtype))

    def row(self, row: Traced) -> Value:
        return self.load(row * WIDTH, WIDTH)

    def set_row(self, row: Traced, value: Traced) -> None:
        self.store(row * WIDTH, splat(value, self.dtype))

    def gather(self, indices: Pointer) -> Value:
        """self[index] for a row of indices, by plain loads: gathers are slow on many CPUs."""
        emit, quarter = emitter.get(), ir.VectorType(self.kind, 16 // self.dtype.itemsize)
        parts = []
        for first in range(0, WIDTH, quarter.count):
            part = quarter(ir.Undefined)
            for n in range(quarter.count):
                part = emit.insert_element(part, self[indices[first + n]].ir, I32(n))
            parts.append(Value(part))
        return join(parts)

    def prefetch(self, offset: Traced) -> None:
        address = (self + offset).view(np.uint8).ir
        call("llvm.prefetch.p0", ir.VoidType(), address, I32(0), I32(3), I32(1))
