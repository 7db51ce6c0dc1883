"""Finding many small blocks of unknowns that meet only through a few shared ones.

The points of a bundle adjustment are such blocks, and so are each curve's own parameters in a
global fit. The rows are then put in groups of one shape, for array code to work on at once.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sparse

from .dependence import MOST_ENTRIES

_LARGEST_BLOCK = 32
# Beyond this, a dense Schur complement takes longer to factor than a sparse one usually does.
_MOST_SHARED = 2500
_MOST_PADDING = 6  # entries stored, for each that the pattern has
_PAIRS_IN_CHUNK = 32


class Products(NamedTuple):
    """The terms of a symmetric sum of products AᵢᵀAⱼ, in chunks that have one place in the sum.

    Only one of each two mirrored terms is listed.
    """

    left: np.ndarray  # the i of each term, with a row for each chunk
    right: np.ndarray
    rows: np.ndarray  # where each chunk goes among the shared unknowns, like the next
    columns: np.ndarray
    counts: np.ndarray  # 2 if the chunk's mirror image is left out, or else 1


class Blocks(NamedTuple):
    """A group is some rows with one block, and with one set of shared unknowns. A link is all the
    groups that have the same two. Each index that pads an array is one past the last real one.
    """

    own: np.ndarray  # the unknowns of each block, in a column; and a last block with none
    shared: np.ndarray
    order: np.ndarray  # the place of each unknown in `own`, flattened, and then `shared`
    colours: np.ndarray  # of the unknowns. A group has a column for each colour.
    degrees: np.ndarray  # how many rows have each unknown
    rows: Any  # of each group, in a column. Like the next, None if they simply follow each other.
    row_order: Any  # the place of each row in `rows`, flattened
    link_of_group: np.ndarray
    block_of_link: np.ndarray
    set_of_link: np.ndarray
    sets: np.ndarray  # places among the shared unknowns, in a column for each set
    squares: Products | None  # of each group with itself, unless all have one set
    pairs: Products  # of the links of each block


def find_blocks(pattern: Any) -> Blocks | None:
    """None if the pattern has no such blocks, or they are too unlike each other."""
    (height, width), block_of = pattern.shape, _blocks_of_columns(pattern)
    if block_of is None:
        return None
    shared, count = np.flatnonzero(block_of < 0), int(block_of.max()) + 1
    own = _table(block_of[block_of >= 0], np.flatnonzero(block_of >= 0), width)
    row_of_entry = np.repeat(np.arange(height), np.diff(pattern.indptr))
    block_of_row, is_own = np.full(height, count), block_of[pattern.indices] >= 0
    if not is_own.any():
        return None
    block_of_row[row_of_entry[is_own]] = block_of[pattern.indices[is_own]]
    set_of_row, members = _sets_of_rows(pattern[:, shared], block_of_row)
    # No row has two blocks, so all take the same colours. The shared unknowns take others.
    others = greedy_colours(sparse.csr_array(members.T @ members))
    colours = np.zeros(width + 1, int)
    colours[own], colours[shared] = np.arange(own.shape[1]), own.shape[1] + others
    sets = np.full((members.shape[0], others.max(initial=0) + 1), len(shared))
    members = members.tocoo()
    sets[members.row, others[members.col]] = members.col

    link_of_row, firsts = _in_order_of_appearance(block_of_row * len(sets) + set_of_row)
    block_of_link, set_of_link = block_of_row[firsts], set_of_row[firsts]
    lengths = np.bincount(link_of_row)
    # Each group costs about as much as two more rows.
    sizes = np.unique(np.quantile(lengths, np.linspace(0, 1, 9)).astype(int))
    size = min(sizes, key=lambda size: (size + 2) * np.sum(-(-lengths // size)))
    rows, link_of_group = _chunks(link_of_row, size, height)
    partners = np.bincount(block_of_link)[:count].astype(float)
    stored = rows.size * (own.shape[1] + sets.shape[1])
    if max(stored, partners @ partners) > MOST_ENTRIES or stored > _MOST_PADDING * pattern.nnz:
        return None

    groups, set_of_group = np.arange(len(rows)), set_of_link[link_of_group]
    is_in_order = np.array_equal(rows.ravel(), np.arange(height))
    own = np.vstack([own, np.full(own.shape[1], width)])
    blocks = Blocks(
        own=own.T,
        shared=shared,
        order=np.argsort(np.append(own.T, shared))[:width],
        colours=colours[:-1],
        degrees=np.bincount(pattern.indices, minlength=width),
        rows=None if is_in_order else rows.T,
        row_order=None if is_in_order else np.argsort(rows.T.ravel())[:height],
        link_of_group=link_of_group,
        block_of_link=block_of_link,
        set_of_link=set_of_link,
        sets=sets.T,
        squares=_products(groups, groups, set_of_group, sets) if len(sets) > 1 else None,
        pairs=_products(*_pairs(block_of_link, set_of_link, count), set_of_link, sets),
    )
    return jax.tree.map(lambda table: np.ascontiguousarray(table, np.int32), blocks)


def _in_order_of_appearance(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A label for each key, and where each label first appears."""
    _, firsts, labels = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[labels], np.sort(firsts)


def _blocks_of_columns(pattern: Any) -> np.ndarray | None:
    """The block of each unknown, or -1 if it is shared.

    The unknowns that most rows have are set aside, until what is left falls into small parts.
    """
    from scipy.sparse.csgraph import connected_components  # It is slow to import.

    width = pattern.shape[1]
    degrees, own = np.bincount(pattern.indices, minlength=width), np.arange(width)
    while True:
        if width - len(own) > min(_MOST_SHARED, width // 2):
            return None
        rest = pattern[:, own]
        # Each entry is tied to the first of its row.
        firsts = rest.indices[np.repeat(rest.indptr[:-1], np.diff(rest.indptr))]
        ties = sparse.coo_array((rest.data, (firsts, rest.indices)), (len(own), len(own)))
        count, parts = connected_components(ties, directed=False)
        sizes, most = np.bincount(parts), np.zeros(count, int)
        if sizes.max() <= _LARGEST_BLOCK:
            break
        np.maximum.at(most, parts, degrees[own])
        own = own[(sizes[parts] <= _LARGEST_BLOCK) | (2 * degrees[own] <= most[parts])]

    # All blocks are padded to the largest, so a few large ones are better shared too.
    taken = width - len(own)
    room = min(max(taken, _LARGEST_BLOCK), _MOST_SHARED - taken, len(own) // 8)
    is_small = sizes[parts] <= np.sort(sizes[parts])[-1 - room]
    block_of = np.full(width, -1)
    block_of[own[is_small]] = np.unique(parts[is_small], return_inverse=True)[1]
    return block_of if block_of.max() > 0 else None


def _sets_of_rows(shared: Any, block_of_row: np.ndarray) -> tuple[np.ndarray, Any]:
    """A label for each row's shared unknowns, and a pattern with those in a row for each label.

    Unknowns that touch the same blocks, as a camera's do, are all in a set if one of them is. A row
    with none takes the set of another of its block. Both make the groups larger and fewer.
    """
    height, width = shared.shape
    blocks = sparse.csr_array((np.ones(height, bool), (block_of_row, np.arange(height))))
    is_alone = np.diff((touched := (blocks[:-1] @ shared).T.tocsr()).indptr) == 0
    kinds = np.where(is_alone, width + np.arange(width), _labels_of_rows(touched))
    entries = np.ones(width, bool), (kinds, np.arange(width))
    members = sparse.csr_array(entries, (2 * width, width))
    by_kind = sparse.csr_array(shared @ members.T)
    donors, is_bare = np.zeros(block_of_row.max() + 1, int), np.diff(by_kind.indptr) == 0
    labels = _labels_of_rows(by_kind)
    donors[block_of_row[is_bare]] = labels[is_bare]
    donors[block_of_row[~is_bare]] = labels[~is_bare]
    examples = np.unique(labels, return_index=True)[1]
    return np.where(is_bare, donors[block_of_row], labels), by_kind[examples] @ members


def _labels_of_rows(pattern: Any) -> np.ndarray:
    """Equal rows get one label, by a sum of 128 random bits for each column."""
    keys = np.random.default_rng(0).integers(2**64, size=(pattern.shape[1], 2), dtype=np.uint64)
    sums = pattern.astype(np.uint64) @ keys
    order = np.lexsort(sums.T)
    labels = np.zeros(len(order), int)
    labels[order[1:]] = np.cumsum(np.any(sums[order[1:]] != sums[order[:-1]], axis=1))
    return labels


def _places_in_runs(labels: np.ndarray) -> np.ndarray:
    """How many earlier entries have the same label."""
    order, places = np.argsort(labels, kind="stable"), np.empty(len(labels), int)
    places[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return places


def _table(labels: np.ndarray, values: np.ndarray, filler: int) -> np.ndarray:
    """A row of values for each label."""
    places = _places_in_runs(labels)
    table = np.full((labels.max() + 1, places.max(initial=0) + 1), filler)
    table[labels, places] = values
    return table


def _chunks(labels: np.ndarray, size: int, filler: int) -> tuple[np.ndarray, np.ndarray]:
    """The places of equal labels in rows of at most `size`, and the label of each row."""
    counts = -(-np.bincount(labels) // size)
    chunk_of = (np.cumsum(counts) - counts)[labels] + _places_in_runs(labels) // size
    label_of_chunk = np.repeat(np.arange(len(counts)), counts)
    return _table(chunk_of, np.arange(len(labels)), filler), label_of_chunk


def _pairs(block_of: np.ndarray, set_of: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each link of a block with itself, and with each that has an earlier set."""
    links = np.lexsort([set_of, block_of])[: np.sum(block_of < count)]
    left = np.repeat(np.arange(len(links)), _places_in_runs(block_of[links]) + 1)
    return links[left], links[left - _places_in_runs(left)]


def _products(left: Any, right: Any, set_of: np.ndarray, sets: np.ndarray) -> Products:
    keys, labels = np.unique(set_of[left] * len(sets) + set_of[right], return_inverse=True)
    size = int(np.clip(len(left) // (2 * len(keys)), 1, _PAIRS_IN_CHUNK))
    terms, label_of_chunk = _chunks(labels, size, len(left))
    first, second = np.divmod(keys[label_of_chunk], len(sets))
    left, right = (np.append(side, [len(set_of)])[terms] for side in (left, right))
    return Products(left, right, sets[first], sets[second], 1 + (first != second))


def greedy_colours(neighbours: Any) -> np.ndarray:
    """From the pattern of JᵀJ. Columns that share no row get one colour, and one forward pass."""
    starts, others = neighbours.indptr, neighbours.indices
    colours = np.zeros(neighbours.shape[0], np.int32)
    for column in range(len(colours)):
        used = np.bincount(colours[others[starts[column] : starts[column + 1]]], minlength=2)
        colours[column] = 1 + np.append(used[1:], 0).argmin()
    return colours - 1
