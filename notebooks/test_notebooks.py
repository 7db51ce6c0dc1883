"""Each notebook runs, and its own assertions hold."""

from pathlib import Path

import nbclient
import nbformat
import pytest

from tests.problems.data import MissingData, data_file

FOLDER = Path(__file__).parent


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.ipynb")))
def test_notebook(name, monkeypatch, tmp_path):
    monkeypatch.setenv("JAXLM_CACHE_DIR", str(tmp_path))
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
