"""The examples in the docstrings, the README and the docs run as written."""

import doctest
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm

from ..common import ROOT, output_of, start_python

PUBLIC = {name: getattr(jaxlm, name) for name in jaxlm.__all__ if name != "plot"}
PUBLIC |= {f"plot.{name}": getattr(jaxlm.plot, name) for name in jaxlm.plot.__all__}
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name):
    names = {"jax": jax, "jnp": jnp, "np": np, "jaxlm": jaxlm}
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    with jax.enable_x64(False):  # as a new user has it
        result = doctest.DocTestRunner().run(examples)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text = page.read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_reference_covers_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert not [name for name in PUBLIC if not re.search(rf"[`.]{name}\b", text)]


def test_the_run_command_passes_its_checks_and_importing_changes_no_setting():
    code = """
        import runpy, sys, jax
        before = dict(jax.config.values)
        import jaxlm
        assert before.items() <= jax.config.values.items() and "matplotlib" not in sys.modules
        runpy.run_module("jaxlm", run_name="__main__")
    """
    assert "100000 SUCCESS" in output_of(start_python(code))
