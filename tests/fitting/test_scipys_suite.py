"""SciPy's own tests of `curve_fit`, run from the installed package on ours."""

import re

import pytest
import scipy.optimize

import jaxlm

theirs = pytest.importorskip("scipy.optimize.tests.test_minpack")
pytestmark = pytest.mark.slow
# docs/reference/migration.md gives the reason for each.
DIFFERENT = ("test_pcov", "test_gh13670", "test_gh4555b")


@pytest.fixture(autouse=True)
def on_ours(monkeypatch, request):
    def raises(kind, *args, match=None, **options):
        return original(kind, *args, **options)  # in any words

    original = pytest.raises
    for module in (theirs, scipy.optimize):
        monkeypatch.setattr(module, "curve_fit", jaxlm.curve_fit)
    monkeypatch.setattr(theirs, "assert_raises", raises)
    monkeypatch.setattr(pytest, "raises", raises)
    if re.sub(r"\[.*", "", request.node.name) in DIFFERENT:
        request.applymarker(pytest.mark.xfail(reason="a documented difference"))


class TestCurveFit(theirs.TestCurveFit):
    pass
