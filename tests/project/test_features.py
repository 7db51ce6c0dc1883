"""The table of docs/reference/features.md is true. Set JAXLM_EVERY_CASE for all four settings."""

import os
import re
from itertools import combinations

import pytest

from ..common import ROOT, output_of, start_python
from .combined import check

# Between them, these have every pair that works.
TOGETHER = [
    ["constraints", "robust losses", "Sparse()", "manifolds", "gradients", "sharding"],
    ["constraints", "robust losses", "fit_each", "gradients", "sharding", "export"],
    ["constraints", "robust losses", "Sparse()", "fit_each", "diffrax"],
    ["manifolds", "diffrax", "gradients", "sharding"],
    ["manifolds", "export"],
]
REFUSED = {
    ("Sparse()", "export"): r"`Sparse\(\)` that factors on the host",
    ("manifolds", "fit_each"): "no option `manifold`",
    ("diffrax", "export"): "diffrax's checks",
}


def pairs_marked(word):
    text = (ROOT / "docs" / "reference" / "features.md").read_text(encoding="utf-8")
    lines = re.findall(r"^\|(.*)\|$", text.replace("`", ""), re.MULTILINE)
    header, _, *rows = ([cell.strip() for cell in line.split("|")] for line in lines)
    cells = ((row[0], *pair) for row in rows for pair in zip(header, row, strict=True))
    return {frozenset([first, second]) for first, second, cell in cells if cell.startswith(word)}


def test_these_cases_are_those_of_the_table():
    working = {frozenset(pair) for features in TOGETHER for pair in combinations(features, 2)}
    assert pairs_marked("yes") == working
    assert pairs_marked("refused") == set(map(frozenset, REFUSED))
    assert len(working) + len(REFUSED) == 9 * 8 // 2


def cases():
    """Each set gets each back end and each precision. An export is always XLA's."""
    for place, features in enumerate(TOGETHER):
        for backend in ["xla"] if "export" in features else ["auto", "xla"]:
            usual = [32, 64][(place + (backend == "xla")) % 2]
            for bits in [32, 64] if os.environ.get("JAXLM_EVERY_CASE") else [usual]:
                yield pytest.param(features, backend, bits, id=f"{place}-{backend}-{bits}")


@pytest.mark.slow
@pytest.mark.parametrize(("features", "choice", "bits"), list(cases()))
def test_features_work_together(features, choice, bits):
    code = f"from tests.project.combined import check; check({features}, {bits})"
    output_of(start_python(code, JAXLM_BACKEND=choice, JAX_NUM_CPU_DEVICES="2"))


@pytest.mark.slow
@pytest.mark.parametrize("pair", REFUSED, ids=str)
def test_a_pair_is_refused_by_name(pair):
    with pytest.raises((TypeError, NotImplementedError), match=REFUSED[pair]):
        check(pair, 32)
