"""Each notebook runs, and its own assertions hold."""

import pytest

from ..common import ROOT
from ..problems.data import MissingData, data_file

FOLDER = ROOT / "docs" / "notebooks"
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.ipynb")))
def test_notebook(name, monkeypatch):
    nbclient, nbformat = map(pytest.importorskip, ["nbclient", "nbformat"])
    if name == "diffusion_mri":
        try:
            scan = data_file("voxels", "dipy_small_64D.npz")
        except MissingData as missing:
            pytest.skip(str(missing))
        monkeypatch.setenv("JAXLM_DATA", str(scan.resolve().parents[1]))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", 4)
    nbclient.NotebookClient(notebook, timeout=600).execute()
    assert any(
        "image/png" in output.get("data", {})
        for cell in notebook.cells
        for output in cell.get("outputs", [])
    )
