"""The matrix of a linear function, without arithmetic on the zeros of the identity.

`vmap` over the identity does the work of the function once for each unknown. But most unknowns
affect only a slice of most arrays: one peak of forty, or one unit of a layer. So a tangent is kept
as a sum of terms, and a term packs many directions into one array, each in a slice of its own.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .changes import is_float
from .control import is_variant
from .jaxprs import Equation, bind, input_types, output_types, replay
from .primitives import LINEAR
from .shapes import matching_axes

# Each term repeats an operation in the program. More than these many are merged into one.
_MOST_TERMS = 8
_ENTRYWISE = LINEAR | {"div", "name"}
_OF_FIRST_INPUT = frozenset("cumsum div dynamic_slice fft gather rev slice split unstack".split())
_OF_ANY_INPUT = _ENTRYWISE - {"div"} | set(
    "broadcast_in_dim conv_general_dilated dot_general reduce_sum reshape squeeze transpose".split()
)


class _Term(NamedTuple):
    """Along direction `directions[k, *place]`, the tangent is `array[k]` where the `packed` axes
    are at that place, and zero elsewhere."""

    array: Array
    packed: tuple[int, ...]  # in order, and none of length 1
    directions: np.ndarray

    @property
    def key(self) -> Any:
        return self.packed, self.directions.shape, self.directions.tobytes()

    def unpacked(self, axes: Sequence[int]) -> "_Term":
        """The same tangents, with those of the packed `axes` written out."""
        term = self
        for axis in [axis for axis in self.packed if axis in axes]:
            count, *shape = term.array.shape
            full = (count, shape[axis], *shape)
            own, along = (lax.broadcasted_iota(np.int32, full, a) for a in (1, axis + 2))
            array = jnp.where(own == along, term.array[:, None], jnp.zeros((), term.array.dtype))
            term = term.taking(array.reshape(-1, *shape), [axis])
        return term

    def taking(self, array: Array, axes: Sequence[int]) -> "_Term":
        """With an array whose first axis has taken in the packed `axes`."""
        places = [1 + self.packed.index(axis) for axis in axes]
        directions = np.moveaxis(self.directions, places, range(1, 1 + len(axes)))
        packed = tuple(axis for axis in self.packed if axis not in axes)
        return _Term(array, packed, directions.reshape(-1, *directions.shape[1 + len(axes) :]))

    def moved(self, array: Array, places: Sequence[int]) -> "_Term":
        """With an array that has the packed axes at other places."""
        order = np.argsort(places).astype(int)
        return _Term(array, tuple(sorted(places)), self.directions.transpose(0, *(1 + order)))

    def cut(self, array: Array, slices: Sequence[slice]) -> "_Term":
        directions = self.directions[:, *(slices[axis] for axis in self.packed)]
        lengths = dict(zip(self.packed, directions.shape[1:], strict=True))
        lengths = {axis: n for axis, n in lengths.items() if n != 1}
        return _Term(array, tuple(lengths), directions.reshape(-1, *lengths.values()))


class _Tangent(list[_Term]):
    """A sum of terms."""


def transposed_matrix(function: Callable[[Array], Array], like: Array) -> Array:
    """`vmap(function)(identity)`, for a linear function of vectors."""
    jaxpr, size = jax.make_jaxpr(function)(like), len(like)
    packed = (0,) * (size > 1)
    directions = np.arange(size).reshape(1, *[size] * len(packed))
    start = _Tangent([_Term(jnp.ones((1, size), like.dtype), packed, directions)])
    (output,) = replay(jaxpr, [start], partial(_push, size))
    if not isinstance(output, _Tangent):
        return jnp.broadcast_to(output, (size, len(output)))
    return _written_out(output, np.arange(size), output_types(jaxpr)[0])


def _push(size: int, eqn: Equation, inputs: list[Any]) -> Sequence[Any]:
    name, types = eqn.primitive.name, output_types(eqn)
    moving = [i for i, value in enumerate(inputs) if isinstance(value, _Tangent)]
    if not moving:
        return bind(eqn, inputs)
    if name in ("jit", "remat2") and not is_variant(eqn.params.get("name")):
        return replay(eqn.params["jaxpr"], inputs, partial(_push, size))
    if all(is_float(aval) and aval.size for aval in types):
        if name in ("add", "add_any", "sub") and len(moving) == 2:
            return [_sum(inputs[0], inputs[1], name == "sub", types[0].shape)]
        for i in moving:
            inputs[i] = _few(inputs[i], input_types(eqn)[i])
        if name in _OF_ANY_INPUT and len(moving) == 1 or name in _OF_FIRST_INPUT and moving == [0]:
            outputs = [_of_one_term(eqn, inputs, moving[0], term) for term in inputs[moving[0]]]
            return [_added([each[i] for each in outputs]) for i in range(len(types))]
        # Beside a tangent that came from linear operations, any other operand of these is zero.
        is_plain = all(t.packed or len(t.directions) < size for i in moving for t in inputs[i])
        picks = name in ("concatenate", "pad", "stack") or (name == "select_n" and moving[0])
        if is_plain and picks:
            return [_side_by_side(eqn, inputs, moving)]
    everywhere = np.arange(size)
    for i in moving:
        inputs[i] = _written_out(inputs[i], everywhere, input_types(eqn)[i])
    return [_Tangent([_Term(array, (), everywhere)]) for array in _mapped(eqn, inputs, moving)]


def _mapped(eqn: Equation, inputs: Sequence[Any], moving: Sequence[int], **params: Any) -> Any:
    axes = [0 if i in moving else None for i in range(len(inputs))]
    return jax.vmap(lambda *inputs: bind(eqn, inputs, **params), axes)(*inputs)


def _added(terms: Sequence[_Term]) -> _Tangent:
    sums: dict[Any, _Term] = {}
    for term in terms:
        same = sums.get(key := term.key)
        sums[key] = term if same is None else term._replace(array=same.array + term.array)
    return _Tangent(sums.values())


def _sum(left: _Tangent, right: _Tangent, subtracts: bool, shape: tuple[int, ...]) -> _Tangent:
    def spread(term: _Term) -> _Term:
        full = (len(term.array), *shape)
        if term.array.shape == full:
            return term
        return term._replace(array=lax.broadcast_in_dim(term.array, full, range(term.array.ndim)))

    terms = [*left, *(t._replace(array=-t.array) if subtracts else t for t in right)]
    return _added(list(map(spread, terms)))


def _few(tangent: _Tangent, aval: Any) -> _Tangent:
    if len(tangent) <= _MOST_TERMS:
        return tangent
    kept = sorted((t for t in tangent if t.packed), key=lambda t: -t.directions.size)
    kept = kept[: _MOST_TERMS - 1]
    rest = _Tangent(term for term in tangent if not any(term is other for other in kept))
    directions = np.unique(np.concatenate([term.directions.ravel() for term in rest]))
    return _Tangent([*kept, _Term(_written_out(rest, directions, aval), (), directions)])


def _written_out(tangent: _Tangent, directions: np.ndarray, aval: Any) -> Array:
    """The tangents along the given directions, which are sorted and include those of every term."""
    layers: list[list[_Term]] = []  # of terms that share no direction
    taken: list[set[int]] = []
    for term in _added([term.unpacked(term.packed) for term in tangent]):
        own = set(term.directions.tolist())
        place = next((i for i, used in enumerate(taken) if used.isdisjoint(own)), len(layers))
        if place == len(layers):
            layers, taken = [*layers, []], [*taken, set()]
        layers[place].append(term)
        taken[place] |= own

    def joined(terms: list[_Term]) -> Array:
        gaps = np.setdiff1d(directions, [d for term in terms for d in term.directions])
        if gaps.size:
            terms = [*terms, _Term(jnp.zeros((len(gaps), *aval.shape), aval.dtype), (), gaps)]
        terms = sorted(terms, key=lambda term: term.directions[0])
        array = lax.concatenate([term.array for term in terms], 0)
        order = np.argsort(np.concatenate([term.directions for term in terms])).astype(np.uint32)
        is_sorted = np.array_equal(order, np.arange(len(order)))
        return array if is_sorted else jnp.take(array, order, 0, mode="clip")

    first, *rest = map(joined, layers or [[]])
    return sum(rest, first)


def _side_by_side(eqn: Equation, inputs: list[Any], moving: list[int]) -> _Tangent:
    """An operation that takes each entry of its result from one of its operands."""
    name, params, types = eqn.primitive.name, eqn.params, input_types(eqn)
    changed = [params["dimension"]] if name == "concatenate" else []
    if name == "pad":
        changed = [axis for axis, widths in enumerate(params["padding_config"]) if any(widths)]
    groups: dict[Any, dict[int, _Term]] = {}
    for i in moving:
        for term in _added([term.unpacked(changed) for term in inputs[i]]):
            groups.setdefault(term.key, {})[i] = term
    result = _Tangent()
    for group in groups.values():
        operands = list(inputs)
        for i in moving:
            operands[i] = group[i].array if i in group else jnp.zeros_like(types[i])
        term = next(iter(group.values()))
        places = [axis + (name == "stack" and axis >= params["axis"]) for axis in term.packed]
        result.append(term.moved(_mapped(eqn, operands, list(group))[0], places))
    return result


def _of_one_term(eqn: Equation, inputs: list[Any], place: int, term: _Term) -> list[_Term]:
    """An operation that is linear in its one moving input."""
    name, params = eqn.primitive.name, eqn.params
    shape, axes = term.array.shape[1:], range(term.array.ndim - 1)

    def applied(term: _Term, **params: Any) -> list[Array]:
        return _mapped(eqn, [*inputs[:place], term.array, *inputs[place + 1 :]], [place], **params)

    def without(removed: Sequence[int]) -> list[int]:
        return [axis - sum(gone < axis for gone in removed) for axis in term.packed]

    if name in _ENTRYWISE:
        return [term._replace(array=applied(term)[0])]
    if name == "broadcast_in_dim":
        places = [params["broadcast_dimensions"][axis] for axis in term.packed]
        return [term.moved(applied(term)[0], places)]
    if name == "transpose":
        return [term.moved(applied(term)[0], [params["permutation"].index(a) for a in term.packed])]
    if name == "squeeze":
        return [term.moved(applied(term)[0], without(params["dimensions"]))]
    if name == "reshape" and params["dimensions"] is None:
        return [_reshaped(term, params["new_sizes"])]
    if name == "reduce_sum":
        return [_summed(term, params["axes"])]
    if name == "dot_general":
        rank = output_types(eqn)[0].ndim
        return [_multiplied(term, place, params["dimension_numbers"], applied, rank)]
    if (windows := _windows(eqn, inputs, shape)) is not None:
        parts = list(map(term.cut, applied(term), windows))
        if name != "unstack":
            return parts
        return [p.moved(p.array, [a - (a > params["axis"]) for a in p.packed]) for p in parts]
    term = term.unpacked([params["axis"]] if name == "cumsum" else axes)
    return [term._replace(array=array) for array in applied(term)]


def _windows(eqn: Equation, inputs: list[Any], shape: Sequence[int]) -> list[list[slice]] | None:
    """The part of its input that each output is, if the operation cuts at known places."""
    name, params = eqn.primitive.name, eqn.params
    if name == "slice":
        steps = params["strides"] or [1] * len(shape)
        return [list(map(slice, params["start_indices"], params["limit_indices"], steps))]
    if name == "rev":
        return [[slice(None, None, 1 - 2 * (a in params["dimensions"])) for a in range(len(shape))]]
    if name in ("split", "unstack"):
        ends = np.cumsum([0, *params.get("sizes", [1] * shape[params["axis"]])])
        whole = [slice(None)] * len(shape)
        before, after = whole[: params["axis"]], whole[params["axis"] + 1 :]
        return [[*before, part, *after] for part in map(slice, ends, ends[1:])]
    if name == "dynamic_slice" and not any(isinstance(i, jax.core.Tracer) for i in inputs[1:]):
        sizes = np.array(params["slice_sizes"])
        starts = np.clip([int(start) for start in inputs[1:]], 0, shape - sizes)
        return [list(map(slice, starts, starts + sizes))]
    return None


def _reshaped(term: _Term, shape: Sequence[int]) -> _Term:
    """Axes that merge stay packed only if all of them are."""
    runs = matching_axes(term.array.shape[1:], shape)
    term = term.unpacked([a for old, _ in runs if not set(old) <= set(term.packed) for a in old])
    packed = tuple(axis for old, new in runs if old[0] in term.packed for axis in new)
    directions = term.directions.reshape(-1, *(shape[axis] for axis in packed))
    return _Term(term.array.reshape(-1, *shape), packed, directions)


def _summed(term: _Term, axes: Sequence[int]) -> _Term:
    """Along a packed axis, each direction has only one entry to sum."""
    freed = [axis for axis in term.packed if axis in axes]
    array = jnp.sum(term.array, [1 + a for a in axes if a not in freed], keepdims=True)
    array = jnp.moveaxis(array, [1 + axis for axis in freed], range(1, 1 + len(freed)))
    shape = [n for axis, n in enumerate(term.array.shape[1:]) if axis not in axes]
    term = term.taking(array.reshape(-1, *shape), freed)
    return term.moved(term.array, [a - sum(gone < a for gone in axes) for a in term.packed])


def _multiplied(term: _Term, side: int, dimensions: Any, applied: Callable, rank: int) -> _Term:
    """A packed axis that the product would sum over becomes a batch axis."""
    summed, batch = dimensions
    freed = [i for i, axis in enumerate(summed[side]) if axis in term.packed]
    rest = [i for i in range(len(summed[side])) if i not in freed]
    new = (
        tuple(tuple(axes[i] for i in rest) for axes in summed),
        tuple((*(own[i] for i in freed), *axes) for own, axes in zip(summed, batch, strict=True)),
    )
    (array,) = applied(term, dimension_numbers=new)
    free = [a for a in range(term.array.ndim - 1) if a not in (*summed[side], *batch[side])]
    first = rank - len(free) if side else len(batch[side])
    array = array.reshape(-1, *array.shape[1 + len(freed) :])
    term, own = term.taking(array, [summed[side][i] for i in freed]), batch[side]
    places = [own.index(a) if a in own else first + free.index(a) for a in term.packed]
    return term.moved(term.array, places)
