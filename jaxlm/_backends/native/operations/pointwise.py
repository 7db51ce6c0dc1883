"""Operations that act on each entry, by the names of their primitives."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from jax import lax

from ...graph import Node, Op
from ...unsupported import Unsupported
from ..code.arrays import Array, derived
from ..code.axes import FIXED, LOOPED, SHORT
from ..code.values import BOOL, Complex, Value, clamp, maximum, minimum, parts, where
from ..functions import angles, complexes, exponentials, floats, special

# Roughly the instructions in a division or a root, and in an elementary function.
_SLOW, _LONG = 4, 20


def add(a: Any, b: Any) -> Any:
    return a | b if a.dtype == BOOL else a + b


def multiply(a: Any, b: Any) -> Any:
    return a & b if a.dtype == BOOL else a * b


def _divided(name: str, a: Value, b: Value, by_zero: Any, by_overflow: Any) -> Value:
    """The two cases that are undefined in LLVM get XLA's values."""
    signed = a.dtype.kind == "i"
    overflows = a.eq(int(np.iinfo(a.dtype).min)) & b.eq(-1) & signed
    result = a.code.binary("us"[signed] + name, a, where(b.eq(0) | overflows, 1, b))
    if a.known is not None and b.known:
        quotient = abs(a.known) // abs(b.known) * (1 if (a.known < 0) == (b.known < 0) else -1)
        result = a.like(quotient if name == "div" else a.known - quotient * b.known)
    return where(b.eq(0), by_zero, where(overflows, by_overflow, result))


def _divide(a: Any, b: Any) -> Any:
    return _divided("div", a, b, -1, a) if a.dtype.kind in "iu" else a / b


def _strong_zero(plain: Callable[..., Any], careful: Callable[..., Any], a: Any, b: Any) -> Any:
    """Zeros and small constants fold as usual. The rest is long, and is a call in cold code."""
    if all(part.known == 0 for part in parts(a)):
        return a
    if isinstance(a, Complex):
        return careful(a, b)
    if any(x.known is not None and 0 < abs(x.known) <= 1 for x in (a, b)[plain is not multiply :]):
        return plain(a, b)
    if b.known == 0 and plain is multiply:
        return b
    return a.code.outlined(careful, a, b) if a.code.cold else careful(a, b)


def _careful_product(a: Any, b: Any) -> Any:
    product = a * b
    if not isinstance(product, Complex):
        most = float(np.finfo(a.dtype).max)
        overflows = (abs(product) > most) & (abs(a) <= most) & (abs(b) <= most)
        product = where(overflows, floats.copysign(a.like(most), product), product)
    return where(a.eq(0) | b.eq(0), 0, product)


def _careful_quotient(a: Any, b: Any) -> Any:
    endless = reduce(operator.or_, (abs(part).eq(math.inf) for part in parts(b)))
    return where(a.eq(0) | endless, 0, a / b)


def _remainder(a: Value, b: Value) -> Value:
    return floats.remainder(a, b) if a.is_float else _divided("rem", a, b, a, 0)


def _shift(opcode: str, a: Value, b: Value) -> Value:
    last = 8 * a.dtype.itemsize - 1
    inside = (b >= 0) & (b <= last)
    shifted = a.code.binary(opcode, a, where(inside, b, last))
    return shifted if opcode == "ashr" else where(inside, shifted, 0)


def _sign(x: Value) -> Value:
    return where(x > 0, 1, where(x < 0, -1, x))


def _select(which: Value, *cases: Any) -> Any:
    if which.dtype == BOOL:
        return where(which, cases[-1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = where(which >= number, case, chosen)
    return chosen


def _integer_power(x: Any, n: int) -> Any:
    if n <= 1:
        return x if n == 1 else x.like(1) if n == 0 else 1 / _integer_power(x, -n)
    half = _integer_power(x, n // 2)
    return half * half * x if n % 2 else half * half


def _power(x: Value, y: Value) -> Value:
    if y.known in (-1, 0, 1, 2, 3):
        return _integer_power(x, int(y.known))
    return exponentials.power(x, y.astype(x.dtype))


def _horner(x: Any, *coefficients: Any) -> Any:
    return reduce(lambda total, coefficient: total * x + coefficient, coefficients[::-1])


def _in_half_turns(function: Callable[..., Value]) -> tuple[Callable[..., Value], int]:
    return (lambda *xs: function(*xs) / math.pi), _LONG


def _rsqrt(x: Any) -> Any:
    return complexes.rsqrt(x) if isinstance(x, Complex) else 1 / floats.sqrt(x)


def _in_total_order(compare: Callable[..., Value], a: Value, b: Value) -> Value:
    return compare(floats.ordered(a), floats.ordered(b))


_ANY_NUMBER: dict[str, tuple[Callable[..., Any], int]] = {
    "add": (add, 1),
    "add_any": (add, 1),
    "sub": (operator.sub, 1),
    "mul": (multiply, 1),
    "div": (_divide, _SLOW),
    "strong_zero_mul": (partial(_strong_zero, multiply, _careful_product), 2 * _SLOW),
    "strong_zero_div": (partial(_strong_zero, _divide, _careful_quotient), _SLOW + 2),
    "neg": (operator.neg, 1),
    "square": (lambda x: x * x, 1),
    "one_minus_square": (lambda x: (1 + x) * (1 - x), 3),
    "fmuladd": (lambda a, b, c: a * b + c, 1),
    "polynomial": (_horner, _SLOW),
    "rsqrt": (_rsqrt, 2 * _SLOW),
    "select_n": (_select, 1),
    "eq": (lambda a, b: a.eq(b), 1),
    "ne": (lambda a, b: a.ne(b), 1),
}
_REAL = _ANY_NUMBER | {
    **{name: (getattr(operator, name), 1) for name in ("abs", "lt", "le", "gt", "ge", "xor")},
    "and": (operator.and_, 1),
    "or": (operator.or_, 1),
    "not": (operator.invert, 1),
    "max": (maximum, 2),
    "min": (minimum, 2),
    "clamp": (lambda low, x, high: clamp(x, low, high), 4),
    "sign": (_sign, 4),
    "floor": (floats.floor, 1),
    "ceil": (lambda x: -floats.floor(-x), 1),
    "is_finite": (floats.is_finite, 2),
    "nextafter": (floats.next_after, _LONG),
    "rem": (_remainder, _LONG),
    "sqrt": (floats.sqrt, _SLOW),
    "pow": (_power, _LONG),
    "complex": (Complex, 0),
    "conj": (lambda x: x, 0),
    "shift_left": (partial(_shift, "shl"), 2),
    "shift_right_logical": (partial(_shift, "lshr"), 2),
    "shift_right_arithmetic": (partial(_shift, "ashr"), 2),
    "lt_to": (partial(_in_total_order, operator.lt), 4),
    "le_to": (partial(_in_total_order, operator.le), 4),
    "eq_to": (partial(_in_total_order, Value.eq), 4),
    "log2": (lambda x: exponentials.log(x) / math.log(2), _LONG),
    "sinpi": (angles.sin_pi, _LONG),
    "cospi": (angles.cos_pi, _LONG),
    "tanpi": (lambda x: angles.sin_pi(x) / angles.cos_pi(x), _LONG),
    "log2p1": (lambda x: exponentials.log1p(x) / math.log(2), _LONG),
}
_COMPLEX = _ANY_NUMBER | {
    "real": (lambda z: z.real, 0),
    "imag": (lambda z: z.imag, 0),
    "conj": (lambda z: Complex(z.real, -z.imag), 1),
    "abs": (complexes.modulus, _LONG),
}
_REAL |= {f"{n}pi": _in_half_turns(getattr(angles, n)) for n in "asin acos atan atan2".split()}
for _table, _module, _names in [
    (_REAL, exponentials, "exp exp2 expm1 log log1p cbrt logistic"),
    (_REAL, exponentials, "sinh cosh tanh asinh acosh atanh"),
    (_REAL, angles, "sin cos tan asin acos atan atan2"),
    (_REAL, special, "erf erfc erf_inv lgamma digamma polygamma zeta bessel_i0e bessel_i1e"),
    (_COMPLEX, complexes, "sign exp expm1 log log1p sqrt sin cos tan sinh cosh tanh"),
]:
    _table |= {name: (getattr(_module, name), _LONG) for name in _names.split()}

NAMES = {*_REAL, *_COMPLEX, "convert_element_type", "bitcast_convert_type", "integer_pow", "round"}


def _formula(op: Op) -> tuple[Callable[..., Any], int]:
    name, params, dtype = op.name, op.params, op.outputs[0].dtype
    if name == "convert_element_type":
        return (lambda x: x.astype(dtype)), 1
    if name == "bitcast_convert_type" and op.inputs[0].shape == op.outputs[0].shape:
        return (lambda x: x.bits_as(dtype)), 0
    if name == "integer_pow":
        return partial(_integer_power, n=params["y"]), _SLOW if params["y"] < 0 else 1
    if name == "round":
        to_even = params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
        return floats.rint if to_even else floats.round_half_away, _SLOW
    if params.get("out_dtype") is not None:
        return (lambda *xs: _REAL[name][0](*(x.astype(dtype) for x in xs))), 1
    is_complex = any(node.dtype.kind == "c" for node in op.inputs)
    table = _COMPLEX if is_complex else _REAL
    if name not in table:
        raise Unsupported(f"it uses `{name}` on {op.inputs[0].dtype}")
    return table[name]


def _is_reused(divisor: Array, quotient: Node) -> bool:
    return 2 * divisor.count(LOOPED, SHORT, FIXED) < math.prod(quotient.shape)


def apply(op: Op, inputs: Sequence[Array], rounds: bool = True) -> list[Array]:
    (function, cost), (output,), emitter = _formula(op), op.outputs, inputs[0].emitter
    is_real = all(node.dtype.kind == "f" for node in (*op.inputs, output))
    if op.name == "div" and is_real and inputs[0].is_tangent and _is_reused(inputs[1], output):
        function, cost = floats.times_reciprocal, _SLOW
    if cost >= _LONG and emitter.cold and is_real:
        function = partial(emitter.outlined, function)

    def argument(operand: Array, index: tuple[Any, ...]) -> Any:
        value = operand[index if operand.shape else ()]
        # A long formula may take a short cut for a constant. An entry on a looped axis is a
        # constant only where that loop happens to be unrolled.
        return value.opaque if cost >= _LONG and LOOPED in operand.axes else value

    def entry(operands: Sequence[Array], index: tuple[Any, ...]) -> Any:
        result = function(*[argument(operand, index) for operand in operands])
        return result.rounded if rounds else result

    links = [range(len(operand.shape)) for operand in inputs]
    if cost < _LONG:
        return [derived(inputs, links, output.shape, output.dtype, entry, cost)]
    # An elementary function gets a loop of its own. Its constants then stay in registers, and the
    # body is short enough for the processor to overlap several passes.
    inputs = [a.stored() if a.cost > _SLOW and a.is_worth_a_loop else a for a in inputs]
    result = derived(inputs, links, output.shape, output.dtype, entry, cost)
    return [result.stored() if result.is_worth_a_loop else result]
