"""Whole families of problems, against SciPy's minima."""

import pytest

from benchmarks.families.scoring import score

from ..common import slow_unless

FAMILIES = """two_peaks arm_out_of_reach three_bus_grid_overloaded rising_exponential_from_ones
power_law_from_ones svensson_thirteen_yields stirred_tank""".split()


@pytest.mark.parametrize("name", [slow_unless(i < 2, name) for i, name in enumerate(FAMILIES)])
def test_every_draw_is_solved_in_both_precisions(name):
    tallies = score("jaxlm", "tuning", name)
    assert tallies["float64"]["solved"] == tallies["float32"]["solved"] == 24
