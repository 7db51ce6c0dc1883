"""The text of one LLVM function, written a value at a time.

An instruction is emitted once, and outside every loop that it doesn't depend on.
"""

import math
import re
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ...unsupported import Unsupported
from .target import Target
from .values import BOOL, INDEX, POINTER, Complex, Value, is_varying, joined, parts, where

_TYPES = {np.dtype(f"{sign}int{n}"): f"i{n}" for sign in ("", "u") for n in (8, 16, 32, 64)}
_TYPES |= {BOOL: "i1", POINTER: "ptr", np.dtype("float32"): "float", np.dtype("float64"): "double"}
# LLVM's time grows faster than the code, and its spills go on the stack.
_MOST_INSTRUCTIONS = 150_000


def supports(dtype: Any) -> bool:
    return dtype in _TYPES or dtype in (np.complex64, np.complex128)


def _listed(values: Sequence[Value]) -> str:
    return ", ".join(value.typed for value in values)


@dataclass(eq=False)
class _Scope:
    label: str  # of the block that is being written
    floor: int  # the outermost scope that its instructions may move to
    lines: list[str] = field(default_factory=list)
    memorised: list[Any] = field(default_factory=list)


class Code:
    def __init__(self, target: Target, width: int) -> None:
        self.target, self.width, self.fuses = target, width, target.has_fma
        self.declarations: dict[str, str] = {}
        self.typed: dict[str, str] = {}  # each name, with its type
        self._scopes, self._count = [_Scope("entry", 0)], 0
        self._memo: dict[Any, Any] = {}
        self._constants: dict[Any, Value] = {}
        self._subroutines: dict[Any, tuple[str, Any]] = {}
        numbers = ", ".join(f"i64 {lane}" for lane in range(width))
        self.lane = Value(self, INDEX, f"<{numbers}>", True, 0)

    @property
    def depth(self) -> int:
        return len(self._scopes) - 1

    @property
    def scope(self) -> object:
        return self._scopes[-1]

    def module(self, signature: str) -> str:
        main = self._function(f"void {signature}", "ret void")
        # The loops in a rare branch must not outweigh the usual step when registers are given out.
        weights = '!0 = !{!"branch_weights", i32 1, i32 1000000}'
        return "\n".join([*self.declarations.values(), main, weights])

    def _function(self, signature: str, end: str) -> str:
        bits = 8 * self.target.vector_bytes
        traits = f'nounwind "min-legal-vector-width"="{bits}"'
        if not self.target.is_windows:  # There LLVM always probes, and takes this for a name.
            traits += ' "probe-stack"="inline-asm"'
        lines = [f"define {signature} {traits} {{\nentry:", *self._scopes[0].lines, end, "}"]
        return "\n".join(lines)

    def outlined(self, function: Callable[..., Any], *arguments: Value) -> Any:
        """`function(*arguments)` as a call, so that its code is written once. It must be pure."""
        varying = any(argument.varying for argument in arguments)
        arguments = tuple(self.spread(argument, varying) for argument in arguments)
        key = (function, varying, *(argument.dtype for argument in arguments))
        if key not in self._subroutines:
            with self._apart():
                names = [Value(self, a.dtype, self.fresh(), varying, 0) for a in arguments]
                result = self.spread(function(*names), varying)
                callee = f"{self.type_of(result.dtype, varying)} {self.fresh('@routine')}"
                self._define(callee, names, f"ret {result.typed}")
            self._subroutines[key] = callee, result.dtype
        callee, dtype = self._subroutines[key]
        return self.pure(dtype, f"call {callee}({_listed(arguments)})", *arguments)

    def procedure(self, key: Any, body: Callable[..., None], *dtypes: Any) -> str:
        """The name of a function that does `body(*arguments)`. It is written once for each key."""
        if key not in self._subroutines:
            with self._apart():
                names = [Value(self, dtype, self.fresh(), False, 0) for dtype in dtypes]
                body(*names)
                self._subroutines[key] = name, _ = self.fresh("@routine"), None
                self._define(f"void {name}", names, "ret void")
        return self._subroutines[key][0]

    @contextmanager
    def unoptimised(self) -> Iterator[None]:
        """The whole body of a branch, as a function that LLVM compiles in a third of the time."""
        scope, entry = self._scopes[-1], self._scopes[-1].label
        assert not scope.lines and scope.floor == self.depth
        yield
        body = "\n".join(scope.lines)
        used, made = (set(re.findall(rf"(%(?!b\d)\w+){end}", body)) for end in ("", " = "))
        arguments = ", ".join(self.typed.get(name, f"ptr {name}") for name in sorted(used - made))
        call = f"void {self.fresh('@routine')}({arguments})"
        with self._apart():
            self._scopes[0].lines = [f"br label %{entry}", f"{entry}:", body]
            signature = f"internal {call} noinline optnone"
            self.declarations[call] = self._function(signature, "ret void")
        scope.label, scope.lines = entry, [f"call {call}"]

    @contextmanager
    def _apart(self) -> Iterator[None]:
        outer, self._scopes, self._memo = (self._scopes, self._memo), [_Scope("entry", 0)], {}
        yield
        self._scopes, self._memo = outer

    def _define(self, callee: str, names: Sequence[Value], end: str) -> None:
        self.declarations[callee] = self._function(f"internal {callee}({_listed(names)})", end)

    def type_of(self, dtype: Any, varying: bool = False) -> str:
        return f"<{self.width} x {_TYPES[dtype]}>" if varying else _TYPES[dtype]

    def fresh(self, prefix: str = "%v") -> str:
        self._count += 1
        if self._count > _MOST_INSTRUCTIONS:
            raise Unsupported("its code is too long; a Python loop in it could be a `lax.scan`")
        return f"{prefix}{self._count}"

    def constant(self, number: Any, dtype: Any) -> Any:
        key = (repr(number), dtype)
        if key not in self._constants:
            self._constants[key] = self._literal(number, np.dtype(dtype))
        return self._constants[key]

    def _literal(self, number: Any, dtype: Any) -> Any:
        if dtype.kind == "c":
            number, real = complex(number), np.finfo(dtype).dtype
            return Complex(self.constant(number.real, real), self.constant(number.imag, real))
        if dtype.kind == "f":
            with np.errstate(all="ignore"):
                number = float(dtype.type(number))
            if abs(number) < np.finfo(dtype).tiny:  # XLA flushes subnormal numbers.
                number = math.copysign(0, number)
            text = "0x" + struct.pack(">d", number).hex()
        elif dtype.kind == "b":
            number = bool(number)
            text = str(number).lower()
        else:
            span = 1 << 8 * dtype.itemsize
            signed = (int(number) + span // 2) % span - span // 2
            number, text = signed if dtype.kind == "i" else signed % span, str(signed)
        return Value(self, dtype, text, False, 0, number)

    def absent(self, dtype: Any) -> Any:
        if dtype.kind == "c":
            return Complex(*[self.absent(np.finfo(dtype).dtype)] * 2)
        if ("absent", dtype) not in self._constants:
            self._constants["absent", dtype] = zero = self._literal(0, dtype)
            zero.absent = True
        return self._constants["absent", dtype]

    def say(self, line: str) -> None:
        self._scopes[-1].lines.append(line)

    def fence(self) -> None:
        """No instruction, but LLVM moves no load or store across it."""
        self.say('fence syncscope("singlethread") acq_rel')

    def new(self, dtype: Any, text: str, varying: bool = False) -> Value:
        """An instruction that must run here, and each time: one that reads memory, say."""
        value = Value(self, dtype, self.fresh(), varying, self.depth)
        self.say(f"{value.text} = {text}")
        return value

    def pure(self, dtype: Any, text: str, *operands: Value, varying: bool | None = None) -> Value:
        """An instruction that can't fail, and whose result depends only on its operands."""
        value = self._memo.get(key := (text, dtype))
        if value is None:
            depth = min(max(self._scopes[-1].floor, *[v.depth for v in operands]), self.depth)
            varying = operands[0].varying if varying is None else varying
            self._memo[key] = value = Value(self, dtype, self.fresh(), varying, depth)
            self._scopes[depth].lines.append(f"{value.text} = {text}")
            self._scopes[depth].memorised.append(key)
        return value

    def memorised(self, key: Any, make: Callable[[Any], Any], argument: Any) -> Any:
        """`make(argument)`, once for as long as the present scope lasts."""
        value = self._memo.get(key)
        if value is None:
            value = self._memo[key] = make(argument)
            self._scopes[-1].memorised.append(key)
        return value

    def spread(self, value: Any, varying: bool = True) -> Any:
        """`value` in every lane, if `varying`."""
        if isinstance(value, Complex):
            return joined([self.spread(part, varying) for part in parts(value)])
        if value.varying or not varying:
            return value.rounded
        if value.known is not None:
            return Value(self, value.dtype, f"splat ({value.typed})", True, 0)
        vector = self.type_of(value.dtype, True)
        text = f"insertelement {vector} poison, {value.typed}, i32 0"
        return self.shuffle(self.pure(value.dtype, text, value, varying=True), [0] * self.width)

    def shuffle(self, vector: Value, order: Sequence[int]) -> Value:
        mask = f"<{', '.join(f'i32 {i}' for i in order)}>" if any(order) else "zeroinitializer"
        kind = self.type_of(vector.dtype, True)
        text = f"shufflevector {vector.typed}, {kind} poison, <{self.width} x i32> {mask}"
        return self.pure(vector.dtype, text, vector)

    def in_lane(self, vector: Value, lane: Value) -> Value:
        if not vector.varying:
            return vector
        text = f"extractelement {vector.typed}, {lane.typed}"
        return self.pure(vector.dtype, text, vector, lane, varying=False)

    def with_lane(self, vector: Value, lane: Value, number: Value) -> Value:
        text = f"insertelement {self.spread(vector).typed}, {number.typed}, {lane.typed}"
        return self.pure(number.dtype, text, self.spread(vector), lane, number)

    def binary(self, opcode: str, a: Value, b: Value, dtype: Any = None) -> Value:
        if a.varying != b.varying:
            a, b = self.spread(a), self.spread(b)
        dtype = a.dtype if dtype is None else dtype
        return self.pure(dtype, f"{opcode} {a.typed}, {b.text}", a, b)

    def cast(self, opcode: str, value: Value, dtype: Any) -> Value:
        text = f"{opcode} {value.typed} to {self.type_of(dtype, value.varying)}"
        return self.pure(dtype, text, value)

    def call(self, intrinsic: str, *operands: Value) -> Value:
        """An LLVM intrinsic whose operands and result are all of one type."""
        dtype, varying = operands[0].dtype, any(v.varying for v in operands)
        operands = tuple(self.spread(v, varying) for v in operands)
        kind = self.type_of(dtype, varying)
        lanes, sort = f"v{self.width}" * varying, "f" if dtype.kind == "f" else "i"
        name = f"@llvm.{intrinsic}.{lanes}{sort}{8 * dtype.itemsize}"
        self.declarations[name] = f"declare {kind} {name}({', '.join([kind] * len(operands))})"
        return self.pure(dtype, f"call {kind} {name}({_listed(operands)})", *operands)

    def lanes_of(self, mask: Value) -> Value:
        """A bit for each lane."""
        packed = f"bitcast {self.spread(mask).typed} to i{self.width}"
        bits = self.pure(BOOL, packed, self.spread(mask), varying=False)
        return self.pure(INDEX, f"zext i{self.width} {bits.text} to i64", bits)

    def any(self, mask: Value) -> Value:
        return self.lanes_of(mask).ne(0) if mask.varying else mask

    def open(self, hoists: bool) -> _Scope:
        floor = self._scopes[-1].floor if hoists else len(self._scopes)
        self._scopes.append(_Scope(self.fresh("b"), floor))
        return self._scopes[-1]

    def close(self) -> _Scope:
        """End the present scope, and return the one around it."""
        for key in self._scopes.pop().memorised:
            self._memo.pop(key, None)
        return self._scopes[-1]

    def branch(
        self, test: Value, taken: Callable[[], Any], otherwise: Any = (), rare: bool = False
    ) -> list[Any]:
        """The values of `taken()` if `test` holds in any lane, or else `otherwise`."""
        test = self.any(test)
        if test.known is not None:
            return list((taken() or ()) if test.known else otherwise)
        inner = self.open(hoists=False)
        entry, results = inner.label, zip(taken() or (), otherwise, strict=True)
        pairs = [(self.spread(new, is_varying(new, old)), old) for new, old in results]
        outer, end = self.close(), self.fresh("b")
        pairs = [(new, self.spread(old, is_varying(new))) for new, old in pairs]
        jump = f"br {test.typed}, label %{entry}, label %{end}{', !prof !0' * rare}"
        outer.lines += [jump, f"{entry}:", *inner.lines, f"br label %{end}", f"{end}:"]
        before, outer.label = outer.label, end

        def merged(new: Value, old: Value) -> Value:
            if new.text == old.text:
                return old
            sources = f"[{new.text}, %{inner.label}], [{old.text}, %{before}]"
            phi = f"phi {self.type_of(new.dtype, new.varying)} {sources}"
            return self.memorised((phi, new.dtype), partial(self.new, new.dtype, phi), new.varying)

        return [joined(list(map(merged, parts(new), parts(old)))) for new, old in pairs]

    @contextmanager
    def loop(self, hoists: bool = True) -> Iterator["Loop"]:
        """A body that has one `leave_unless` or `repeat_if`. What precedes that outlives it."""
        loop = Loop(self, self._scopes[-1], self.open(hoists))
        yield loop
        self.close()
        loop.finish()

    def repeat(
        self, going: Callable[..., Value], step: Callable[..., Sequence[Value]], *start: Value
    ) -> list[Value]:
        """A while loop in which each lane stops by itself."""
        varying = is_varying(*start)
        start = tuple(self.spread(value, varying) for value in start)
        with self.loop() as loop:
            values = [loop.carry(value, varying) for value in start]
            loop.leave_unless(mask := going(*values))
            for old, new in zip(values, step(*values), strict=True):
                loop.update(old, where(mask, new, old))
        return values

    def each(self, start: Any, stop: Any) -> Iterator[Value]:
        """`for index in each(start, stop)` writes a loop, which may run no times."""
        with self.loop() as loop:
            index = loop.carry(self.lane.like(start), False)
            loop.leave_unless(index < stop)
            yield index
            loop.update(index, index + 1)

    @contextmanager
    def count(self, stop: Any, start: Any = 0) -> Iterator[tuple["Loop", Value]]:
        """A loop from `start` up to `stop`, which runs at least once."""
        with self.loop() as loop:
            index = loop.carry(self.lane.like(start), False)
            yield loop, index
            loop.update(index, index + 1)
            loop.repeat_if(index + 1 < stop)


class Loop:
    def __init__(self, code: Code, outer: _Scope, inner: _Scope) -> None:
        self._code, self._outer, self._inner = code, outer, inner
        self._head, self._end = inner.label, code.fresh("b")
        self._back = f"br label %{self._head}"
        self._carried: dict[Value, list[Value]] = {}

    def carry(self, start: Any, varying: bool) -> Any:
        """A variable. Unless it is a constant, `start` was spread before the loop."""
        if isinstance(start, Complex):
            return joined([self.carry(part, varying) for part in parts(start)])
        code = self._code
        assert start.known is not None or start.varying == varying
        variable = Value(code, start.dtype, code.fresh(), varying, code.depth)
        self._carried[variable] = [code.spread(start, varying), variable]
        return variable

    def update(self, variable: Any, value: Any) -> None:
        for old, new in zip(parts(variable), parts(value), strict=True):
            self._carried[old][1] = self._code.spread(new, old.varying)

    def leave_unless(self, test: Value) -> None:
        test, self._inner.label = self._code.any(test), self._code.fresh("b")
        self._code.say(f"br {test.typed}, label %{self._inner.label}, label %{self._end}")
        self._code.say(f"{self._inner.label}:")

    def repeat_if(self, test: Value) -> None:
        """A test at the very end of the body. With a block after it, LLVM spills running totals."""
        self._back = f"br {test.typed}, label %{self._head}, label %{self._end}"

    def finish(self) -> None:
        outer, inner, head = self._outer, self._inner, self._head
        outer.lines += [f"br label %{head}", f"{head}:"]
        for variable, (start, new) in self._carried.items():
            kind = self._code.type_of(variable.dtype, variable.varying)
            sources = f"[{start.text}, %{outer.label}], [{new.text}, %{inner.label}]"
            outer.lines.append(f"{variable.text} = phi {kind} {sources}")
        outer.lines += [*inner.lines, self._back, f"{self._end}:"]
        outer.label = self._end
