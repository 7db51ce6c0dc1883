"""The examples in the docstrings, the README and the docs run as written."""

import doctest
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxlm

from ..common import ROOT, output_of, slow_unless, start_python

PUBLIC = {name: getattr(jaxlm, name) for name in jaxlm.__all__ if name != "plot"}
PUBLIC |= {f"plot.{name}": getattr(jaxlm.plot, name) for name in jaxlm.plot.__all__}
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize(
    "name", [slow_unless(name in ("curve_fit", "root"), name) for name in PUBLIC]
)
def test_docstring(name):
    names = {"jax": jax, "jnp": jnp, "np": np, "jaxlm": jaxlm}
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    with jax.enable_x64(False):  # as a new user has it
        result = doctest.DocTestRunner().run(examples)
    assert result.attempted and not result.failed


@pytest.mark.parametrize(
    "page",
    [slow_unless(page.parent.name not in ("guides", "reference"), page) for page in PAGES],
    ids=lambda page: "/".join(page.relative_to(ROOT).parts),
)
def test_page(page):
    text = page.read_text(encoding="utf-8")
    with jax.enable_x64(False):
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    plt.close("all")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_reference_covers_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert sorted(re.findall(r"^::: jaxlm\.(\S+)$", text, re.MULTILINE)) == sorted(PUBLIC)


def test_the_architecture_names_every_part_and_only_files_that_exist():
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    package = ROOT / "jaxlm"
    parts = {path.stem for path in package.iterdir() if not path.name.startswith("__")}
    assert parts - {"py"} == set(re.findall(r"^\| `(\w+)` \|", text, re.MULTILINE))
    files = [path for folder in (package, ROOT / "tests") for path in folder.rglob("*.*")]
    for name in re.findall(r"`(?:jaxlm/)?([\w/]+\.(?:py|ll))`", text):
        assert any(path.match(name) for path in files), name


def test_the_run_command_passes_on_the_kernel_and_importing_changes_no_setting():
    code = """
        import runpy, sys, jax
        before = dict(jax.config.values)
        import jaxlm
        assert before.items() <= jax.config.values.items() and "matplotlib" not in sys.modules
        runpy.run_module("jaxlm", run_name="__main__")
    """
    assert "100000 SUCCESS" in output_of(start_python(code, JAXLM_BACKEND="native"))
