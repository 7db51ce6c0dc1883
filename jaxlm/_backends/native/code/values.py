"""Numbers in a kernel. Their operators emit instructions, with the meaning that XLA gives them.

A formula has the same result wherever it is written. LLVM may fuse nothing: `a * b + c` is fused
here, always, and constants are folded to exactly what the instructions would give.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

BOOL, INDEX, POINTER = np.dtype(bool), np.dtype(np.int64), np.dtype(object)

_COMMUTES = ("add", "mul", "and", "or", "xor")
_FOLDS = {name: getattr(operator, f"__{name}__") for name in (*_COMMUTES, "sub")}
_FOLDS["div"] = operator.truediv


def _comparison(name: str) -> Callable[["Value", Any], "Value"]:
    def compare(a: "Value", other: Any) -> "Value":
        b = a.like(other)
        if a.known is not None and b.known is not None:
            return a.code.constant(getattr(operator, name)(a.known, b.known), BOOL)
        if a.is_float:
            return a.code.binary("fcmp une" if name == "ne" else f"fcmp o{name}", a, b, BOOL)
        sign = "" if name in ("eq", "ne") else "s" if a.dtype.kind == "i" else "u"
        return a.code.binary(f"icmp {sign}{name}", a, b, BOOL)

    return compare


class Value:
    """One number, or one for each lane if it is `varying`. Its instructions go to `code`."""

    __slots__ = "absent code depth dtype known text typed unsigned varying".split()
    __array_ufunc__ = None  # A NumPy number on the left defers to these operators.

    def __init__(
        self, code: Any, dtype: Any, text: str, varying: bool, depth: int, known: Any = None
    ) -> None:
        self.code, self.dtype, self.text, self.varying = code, dtype, text, varying
        self.typed = code.typed[text] = f"{code.type_of(dtype, varying)} {text}"
        self.depth = depth  # of the scope that defines it
        self.known = known  # its value, if it is a constant
        # A zero from a basis of tangents stands for no term at all. Unlike any other zero, it
        # stays zero when it multiplies NaN.
        self.absent = False
        self.unsigned = False  # whether its sign bit is known to be clear

    def like(self, other: Any) -> "Value":
        return other if isinstance(other, Value) else self.code.constant(other, self.dtype)

    @property
    def rounded(self) -> "Value":
        """The same number, which no sum can fuse with the product that made it."""
        return self

    @property
    def opaque(self) -> "Value":
        """The same number, as if it had been loaded from memory."""
        return self if self.known is None else Value(self.code, self.dtype, self.text, False, 0)

    @property
    def has_exact_reciprocal(self) -> bool:
        size = abs(self.known or 0)
        return 2**-64 < size < 2**64 and math.frexp(size)[0] == 0.5

    def _arithmetic(self, name: str, other: Any) -> Any:
        if isinstance(other, Complex):
            return NotImplemented
        a, b, code, kind = self.rounded, self.like(other).rounded, self.code, self.dtype.kind
        if a.absent and name in ("mul", "div"):
            return a
        if b.absent and name == "mul":
            return b
        if a.known is not None and b.known is not None and not (name == "div" and b.known == 0):
            both_absent = (a.absent or b.absent) and a.known == b.known == 0
            folded = _FOLDS[name](a.known, b.known)
            return code.absent(a.dtype) if both_absent else code.constant(folded, a.dtype)
        if name in _COMMUTES and b.known is None and (a.known is not None or b.text < a.text):
            a, b = b, a
        if b.known == 0 and name in ("add", "sub", "or", "xor") and b._is_neutral(name):
            return a
        if b.known == 1 and (name in ("mul", "div") or (name == "and" and kind == "b")):
            return a
        if (b.known == 0 and kind != "f") or (b.known is True and name == "or"):
            return b
        if a.absent and name == "sub":
            return -b
        return code.binary(f"f{name}" if kind == "f" else name, a, b)

    def _is_neutral(self, name: str) -> bool:
        """Whether adding or subtracting this zero changes nothing. -0 + 0 is 0."""
        if self.absent or not self.is_float:
            return True
        return (math.copysign(1, self.known) < 0) == (name == "add")

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Product):
            return other.plus(self)
        if isinstance(self, Product) and not isinstance(other, Complex):
            return self.plus(self.like(other))
        return self._arithmetic("add", other)

    def __sub__(self, other: Any) -> Any:
        if isinstance(other, Product) or isinstance(self, Product):
            return self + -(other if isinstance(other, Complex) else self.like(other))
        return self._arithmetic("sub", other)

    def __mul__(self, other: Any) -> Any:
        result = self._arithmetic("mul", other)
        if result is NotImplemented or not (self.is_float and self.code.fuses):
            return result
        return Product(result, self.rounded, self.like(other).rounded)

    def __truediv__(self, other: Any) -> Any:
        """For floats."""
        if not isinstance(other, Complex) and self.like(other).has_exact_reciprocal:
            return self * (1 / self.like(other).known)  # A sum can fuse with this.
        return self._arithmetic("div", other)

    def __and__(self, other: Any) -> "Value":
        return self._arithmetic("and", other)

    def __or__(self, other: Any) -> "Value":
        return self._arithmetic("or", other)

    def __xor__(self, other: Any) -> "Value":
        return self._arithmetic("xor", other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: Any) -> "Value":
        return self.like(other) - self

    def __rtruediv__(self, other: Any) -> "Value":
        return self.like(other) / self

    def __neg__(self) -> "Value":
        if self.known is not None:
            return self if self.absent else self.like(-self.known)
        return self.code.pure(self.dtype, f"fneg {self.typed}", self) if self.is_float else 0 - self

    def __invert__(self) -> "Value":
        return self ^ (True if self.dtype == BOOL else -1)

    def __abs__(self) -> "Value":
        if self.known is not None:
            return self.like(abs(self.known))
        if not self.is_float:
            return where(self < 0, -self, self)
        size = self.code.call("fabs", self)
        size.unsigned = True
        return size

    def __lshift__(self, count: int) -> "Value":
        return self.code.binary("shl", self, self.like(count))

    def __rshift__(self, count: int) -> "Value":
        opcode = "ashr" if self.dtype.kind == "i" else "lshr"
        return self.code.binary(opcode, self, self.like(count))

    __lt__, __le__, __gt__, __ge__, eq, ne = map(_comparison, ("lt", "le", "gt", "ge", "eq", "ne"))

    def __bool__(self) -> bool:
        raise TypeError("A kernel's value isn't known while it is emitted.")

    @property
    def is_float(self) -> bool:
        return self.dtype.kind == "f"

    @property
    def is_nan(self) -> "Value":
        return self.ne(self)

    def bits_as(self, dtype: Any) -> "Value":
        return self.code.cast("bitcast", self, np.dtype(dtype))

    @property
    def bits(self) -> "Value":
        return self.bits_as(f"int{8 * self.dtype.itemsize}")

    def astype(self, dtype: Any) -> Any:
        old, new, code = self.dtype, np.dtype(dtype), self.code
        if old == new:
            return self
        if new.kind == "c":
            real = self.astype(np.finfo(new).dtype)
            return Complex(real, real if real.absent else real.like(0))
        if new == BOOL:
            return self.ne(0)
        if self.known is not None and (new.kind == "f" or not self.is_float):
            with np.errstate(all="ignore"):  # NumPy rounds a long integer only once.
                number = old.type(self.known).astype(new).item()
            return code.absent(new) if self.absent else code.constant(number, new)
        wider, signed = new.itemsize > old.itemsize or old == BOOL, old.kind == "i"
        if new.kind == "f":
            from_float = "fpext" if wider else "fptrunc"
            return code.cast(from_float if self.is_float else "su"[not signed] + "itofp", self, new)
        if not self.is_float:
            narrow = "trunc" if new.itemsize < old.itemsize else "bitcast"
            return code.cast(("sext" if signed else "zext") if wider else narrow, self, new)
        # Out of range is undefined in LLVM. XLA saturates, and takes NaN for 0.
        low, high = int(np.iinfo(new).min), int(np.iinfo(new).max)
        inside = code.cast("fptosi" if new.kind == "i" else "fptoui", self, new)
        inside = where(self >= float(high + 1), high, where(self <= float(low), low, inside))
        return where(self.is_nan, 0, inside)


class Product(Value):
    """A product that a sum takes without rounding it. Anything else takes it rounded."""

    __slots__ = ("_rounded", "factors")

    def __init__(self, rounded: Value, a: Value, b: Value) -> None:
        self._rounded, self.factors = rounded, (a, b)
        self.code, self.dtype, self.text = rounded.code, rounded.dtype, rounded.text
        self.typed, self.varying, self.depth = rounded.typed, rounded.varying, rounded.depth
        self.known, self.absent, self.unsigned = rounded.known, rounded.absent, False

    @property
    def rounded(self) -> Value:
        return self._rounded

    def __neg__(self) -> "Product":
        a, b = self.factors
        return Product(-self._rounded, *((a, -b) if b.known is not None else (-a, b)))

    def plus(self, term: Value) -> Value:
        a, b = self.factors
        is_zero = (a.known == 0 or b.known == 0) and self.known is not None
        if is_zero or self.absent or term.absent or a.known in (1, -1) or b.known in (1, -1):
            return self._rounded + term.rounded
        a, b = sorted((a, b), key=lambda factor: factor.text)  # so that a·b + c is written once
        return self.code.call("fma", a, b, term.rounded)


class Complex:
    """A pair of values, with the arithmetic that sums and products need."""

    __slots__ = ("imag", "real")
    __array_ufunc__ = None

    def __init__(self, real: Value, imag: Value) -> None:
        self.real, self.imag = real, imag

    @property
    def dtype(self) -> Any:
        return np.result_type(self.real.dtype, np.complex64)

    @property
    def code(self) -> Any:
        return self.real.code

    @property
    def rounded(self) -> "Complex":
        return Complex(self.real.rounded, self.imag.rounded)

    @property
    def opaque(self) -> "Complex":
        return Complex(self.real.opaque, self.imag.opaque)

    def like(self, other: Any) -> "Complex":
        if isinstance(other, Value):
            return other.astype(self.dtype)
        return other if isinstance(other, Complex) else self.code.constant(other, self.dtype)

    def __add__(self, other: Any) -> "Complex":
        other = self.like(other)
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Any) -> "Complex":
        other = self.like(other)
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Any) -> "Complex":
        if isinstance(other, Value | float | int):
            return Complex(self.real * other, self.imag * other)
        (a, b), (c, d) = parts(self), parts(self.like(other))
        return Complex(a * c - b * d, a * d + b * c)

    def __truediv__(self, other: Any) -> "Complex":
        """Smith's method, which squares nothing."""
        (a, b), (c, d) = parts(self), parts(self.like(other))
        if a.absent and b.absent:
            return self
        swap = abs(c) < abs(d)
        large, small = where(swap, d, c), where(swap, c, d)
        ratio = where(large.eq(0), 0, small / large)
        ratio = where(abs(small).eq(math.inf), 1, ratio)
        a, b, size = where(swap, b, a), where(swap, a, b), large + small * ratio
        imag = (b - a * ratio) / size
        return Complex((a + b * ratio) / size, where(swap, -imag, imag))

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: Any) -> "Complex":
        return self.like(other) - self

    def __rtruediv__(self, other: Any) -> "Complex":
        return self.like(other) / self

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def eq(self, other: Any) -> Value:
        other = self.like(other)
        return self.real.eq(other.real) & self.imag.eq(other.imag)

    def ne(self, other: Any) -> Value:
        return ~self.eq(other)

    def astype(self, dtype: Any) -> Any:
        if np.dtype(dtype).kind != "c":
            return self.ne(0) if dtype == BOOL else self.real.astype(dtype)
        real = np.finfo(dtype).dtype
        return Complex(self.real.astype(real), self.imag.astype(real))


def parts(number: Any) -> tuple[Value, ...]:
    """Its one or two values, rounded."""
    number = number.rounded
    return (number.real, number.imag) if isinstance(number, Complex) else (number,)


def is_varying(*numbers: Any) -> bool:
    return any(part.varying for number in numbers for part in parts(number))


def joined(values: Any) -> Any:
    """The inverse of `parts`."""
    first, *rest = values
    return Complex(first, *rest) if rest else first


def where(condition: Value, if_true: Any, if_false: Any) -> Any:
    """One of the two sides may be a Python number."""
    model: Any = if_true if isinstance(if_true, Value | Complex) else if_false
    a, b = model.like(if_true).rounded, model.like(if_false).rounded
    if condition.known is not None:
        return a if condition.known else b
    if isinstance(a, Complex):
        return Complex(where(condition, a.real, b.real), where(condition, a.imag, b.imag))
    if a is b or (a.absent and b.known == 0):
        return a
    if b.absent and a.known == 0:
        return b
    code, varying = a.code, condition.varying or a.varying or b.varying
    a, b = code.spread(a, varying), code.spread(b, varying)
    text = f"select {condition.typed}, {a.typed}, {b.typed}"
    return code.pure(a.dtype, text, a, b, condition)


def maximum(a: Value, b: Any) -> Value:
    return _extreme(operator.gt, a, a.like(b))


def minimum(a: Value, b: Any) -> Value:
    return _extreme(operator.lt, a, a.like(b))


def clamp(value: Value, low: Any, high: Any) -> Value:
    return minimum(maximum(value, low), high)


def _extreme(beats: Any, a: Value, b: Value) -> Value:
    """NaN wins, and 0 is above -0."""
    if b.known is not None and b.known == b.known:
        a, b = b, a
    if not a.is_float:
        return where(beats(a, b), a, b)
    if a.known is not None and a.known == a.known:
        if a.known == 0 and beats(math.copysign(1, a.known), 0):
            return where(b <= a if beats is operator.gt else b >= a, a, b)
        return where(beats(a, b), a, b)
    if beats is operator.gt and b.unsigned:
        return where(a.is_nan, a, where(a > b, a, b))
    # These two differ only if one is NaN, or they are zeros of both signs.
    first, second = where(beats(a, b), a, b).bits, where(beats(b, a), b, a).bits
    either = (first | second).bits_as(a.dtype)
    return either if beats is operator.lt else either - (first ^ second).bits_as(a.dtype)
