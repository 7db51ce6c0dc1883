"""Which products of a graph are fused with a sum.

An array may be computed again in every loop that reads it, and must come out the same each time.
So this is decided once, from the graph, and every other result is rounded before it is used.
"""

from collections import Counter

from ...graph import Graph, Op

_PRODUCTS = ("mul", "div", "square", "integer_pow", "neg")
_SUMS = ("add", "add_any", "sub", "reduce_sum")
_PASSES_ON = ("broadcast_in_dim", "neg", "reshape", "squeeze", "transpose")


def fused_products(graph: Graph) -> set[Op]:
    """Those that a sum alone uses. With a second use, p - max(p) would miss zero."""
    uses = Counter([*graph.outputs, *(node for op in graph.ops for node in op.inputs)])
    summed, fused = set(), set()
    for op in reversed(graph.ops):
        only_summed = op.outputs[:1] and op.outputs[0] in summed
        if op.name in _SUMS or (only_summed and op.name in _PASSES_ON):
            summed.update(node for node in op.inputs if uses[node] == 1)
        if only_summed and op.name in _PRODUCTS:
            fused.add(op)
    return fused
