"""Moving numbers between the unknowns and the links of `blocks.py`.

The last axis of an array runs over blocks, sets, links or groups. There is one block more than the
pattern has, with no unknowns, for the rows that are in no other.
"""

import jax.numpy as jnp
from jax import Array

from .._linear.arithmetic import padded, summed_at, taken
from .blocks import Blocks

REDUCTIONS = {"add": jnp.sum, "max": jnp.max}


def parts(blocks: Blocks, vector: Array, filler: float = 0) -> tuple[Array, Array]:
    """The entries of each block, and the shared ones."""
    return taken(padded(vector, filler), blocks.own), taken(vector, blocks.shared)


def joined(blocks: Blocks, own: Array, shared: Array) -> Array:
    return taken(jnp.concatenate([own.ravel(), shared]), blocks.order)


def own_at_links(blocks: Blocks, own: Array) -> Array:
    return taken(own, blocks.block_of_link)


def shared_at_links(blocks: Blocks, shared: Array) -> Array:
    return taken(taken(padded(shared), blocks.sets), blocks.set_of_link)


def at_groups(blocks: Blocks, of_links: Array) -> Array:
    is_same = len(blocks.block_of_link) == len(blocks.link_of_group)
    return of_links if is_same else taken(of_links, blocks.link_of_group)


def per_link(blocks: Blocks, of_groups: Array, how: str = "add") -> Array:
    count = len(blocks.block_of_link)
    is_same = count == len(blocks.link_of_group)
    return of_groups if is_same else summed_at(of_groups, blocks.link_of_group, count, how)


def per_block(blocks: Blocks, of_links: Array, how: str = "add") -> Array:
    return summed_at(of_links, blocks.block_of_link, blocks.own.shape[1], how)


def per_set(blocks: Blocks, of_links: Array, how: str = "add") -> Array:
    if blocks.sets.shape[1] == 1:  # A plain sum of very many terms has less rounding error.
        return REDUCTIONS[how](of_links, -1, keepdims=True)
    return summed_at(of_links, blocks.set_of_link, blocks.sets.shape[1], how)


def per_shared(blocks: Blocks, of_links: Array, how: str = "add") -> Array:
    terms = per_set(blocks, of_links, how).ravel()
    return summed_at(terms, blocks.sets.ravel(), len(blocks.shared) + 1, how)[:-1]
