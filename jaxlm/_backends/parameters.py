"""The parameters that each rule understands.

An equation with any other parameter, or value of one, is left exactly as it is, for XLA to run. A
primitive that isn't listed here is understood only if it has no parameters.
"""

from collections.abc import Callable
from typing import Any

from jax import lax

from .._tracing.jaxprs import Equation
from .._tracing.primitives import is_jaxs
from .unsupported import NewerJax, Unsupported

Test = Callable[[Any], bool]


def _one_of(*values: Any) -> Test:
    return lambda value: any(value is own or value == own for own in values)


def _is_plain_precision(value: Any) -> bool:
    """A CPU computes at full precision whichever is asked for, but an algorithm may round."""
    sides = value if isinstance(value, tuple) else (value,)
    return all(side is None or isinstance(side, lax.Precision) for side in sides)


def _understands(names: str = "", **tests: Test) -> dict[str, Test]:
    """Any value of the parameters in `names`, and of the others those that pass their tests."""
    return dict.fromkeys(names.split(), lambda _: True) | tests


_NONE, _MODES, _TIES = _one_of(None), lax.GatherScatterMode, lax.RoundingMethod
_MODE = _one_of(_MODES.CLIP, _MODES.FILL_OR_DROP, _MODES.PROMISE_IN_BOUNDS)
_INDEXING = "dimension_numbers indices_are_sorted unique_indices out_sharding"
_PRODUCT = "dimension_numbers preferred_element_type out_sharding"
_RULES = {
    # Calls and identities. Most of their parameters matter only to transformations and placement.
    "jit": _understands(
        "jaxpr in_shardings out_shardings in_layouts out_layouts donated_invars ctx_mesh name "
        "keep_unused inline compiler_options_kvs"
    ),
    "remat2": _understands("jaxpr prevent_cse differentiated policy"),
    "closed_call eval_jaxpr": _understands("call_jaxpr jaxpr"),
    "custom_jvp_call": _understands("call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros"),
    "custom_vjp_call": _understands(
        "call_jaxpr fwd_jaxpr_thunk bwd num_consts out_trees symbolic_zeros"
    ),
    "custom_vmap_call": _understands("call rule in_tree out_tree"),
    "custom_linear_solve": _understands("const_lengths jaxprs"),
    "call_hi_primitive": _understands("_prim"),
    "jaxlm": _understands("program batch"),
    "jaxlm_host": _understands("function"),
    "name": _understands("name"),
    "pvary": _understands("axes"),
    "reshard": _understands("dst_sharding concrete_mesh", reduction_order=_NONE),
    "sharding_constraint": _understands("sharding layout context_mesh unconstrained_dims"),
    "device_put": _understands("srcs copy_semantics", devices=lambda devices: not any(devices)),
    # Control flow
    "cond": _understands("branches branches_platforms"),
    "while": _understands("cond_jaxpr cond_nconsts body_jaxpr body_nconsts"),
    "scan": _understands("jaxpr length reverse unroll num_consts num_carry ft_in ft_out"),
    # Entry by entry
    "cbrt cos erfc exp exp2 expm1 log log1p log2 logistic rsqrt sin sqrt tan tanh": _understands(
        accuracy=_one_of(None, lax.AccuracyMode.DEFAULT, lax.AccuracyMode.HIGHEST)
    ),
    "mul": _understands("out_dtype"),
    "integer_pow": _understands("y"),
    "polynomial": _understands("unroll"),
    "conj": _understands("input_dtype"),
    "round": _understands(rounding_method=_one_of(_TIES.AWAY_FROM_ZERO, _TIES.TO_NEAREST_EVEN)),
    "convert_element_type": _understands("new_dtype weak_type sharding"),
    "bitcast_convert_type": _understands("new_dtype"),
    # Layout
    "broadcast_in_dim": _understands("shape broadcast_dimensions sharding"),
    "reshape": _understands("new_sizes dimensions sharding"),
    "squeeze rev": _understands("dimensions"),
    "transpose": _understands("permutation"),
    "slice": _understands("start_indices limit_indices strides"),
    "split": _understands("sizes axis"),
    "stack unstack": _understands("axis"),
    "concatenate": _understands("dimension"),
    "pad": _understands("padding_config"),
    "tile": _understands("reps"),
    "iota": _understands("dtype shape dimension sharding"),
    "empty empty2": _understands("dtype shape out_sharding memory_space"),
    # Computed indices
    "dynamic_slice": _understands("slice_sizes"),
    "gather": _understands(f"{_INDEXING} slice_sizes fill_value", mode=_MODE),
    "scatter scatter-add scatter-sub scatter-mul scatter-min scatter-max": _understands(
        f"{_INDEXING} update_jaxpr", update_consts=lambda consts: not consts, mode=_MODE
    ),
    # Reductions and products
    "reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or reduce_xor": _understands(
        "axes out_sharding"
    ),
    "argmax argmin": _understands("axes index_dtype"),
    "cumsum cumprod cummax cummin cumlogsumexp": _understands("axis reverse"),
    "sort": _understands("dimension is_stable num_keys"),
    "top_k": _understands("k axis is_stable"),
    "dot_general": _understands(_PRODUCT, precision=_is_plain_precision),
    "conv_general_dilated": _understands(
        f"{_PRODUCT} window_strides padding lhs_dilation rhs_dilation",
        feature_group_count=_one_of(1),
        batch_group_count=_one_of(1),
        precision=_is_plain_precision,
    ),
    # Factorisations
    "triangular_solve": _understands("left_side lower transpose_a conjugate_a unit_diagonal"),
    "lu_pivots_to_permutation": _understands("permutation_size"),
    "qr": _understands("full_matrices use_magma", pivoting=_one_of(False)),
    "svd": _understands("full_matrices compute_uv", subset_by_index=_NONE, algorithm=_NONE),
    "eigh": _understands("lower sort_eigenvalues", subset_by_index=_NONE, algorithm=_NONE),
}
PARAMETERS = {name: tests for names, tests in _RULES.items() for name in names.split()}


def obstacle_in(eqn: Equation) -> Unsupported | None:
    """Why no rule may stand in for an equation, if none may."""
    name = eqn.primitive.name
    if not is_jaxs(eqn.primitive):
        return Unsupported(f"it uses `{name}`, which is not one of JAX's own operations")
    tests = PARAMETERS.get(name, {})
    for key, value in eqn.params.items():
        if key not in tests:
            return NewerJax(f"it uses `{name}` with the unknown parameter `{key}`")
        if not tests[key](value):
            return Unsupported(f"it uses `{name}` with {key}={' '.join(str(value).split())}")
    return None
