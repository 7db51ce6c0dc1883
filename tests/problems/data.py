"""Where the public reference data live, and what to say when they are absent."""

import os
from pathlib import Path

SOURCES = {
    "nist": "the NIST Statistical Reference Datasets (nonlinear regression)",
    "mcp": "MCPLIB (Dirkse and Ferris, 1995) and a draw of Harker and Pang's problem",
    "voxels": "DIPY's small_64D diffusion MRI region",
    "power": "the IEEE cases of the University of Washington archive, through MATPOWER",
    "biochem": "the E. coli core model of BiGG Models",
    "sparse": "Bundle Adjustment in the Large (Ladybug), and the pose graphs intel and sphere2500",
}


class MissingData(Exception):
    """A reference file is absent. The test suite turns this into a skip."""


def data_file(folder, name):
    default = Path(__file__).resolve().parents[3] / "shared" / "data"
    path = Path(os.environ.get("JAXLM_DATA", default)) / folder / name
    if not path.exists():
        raise MissingData(f"needs {folder}/{name} under JAXLM_DATA, from {SOURCES[folder]}")
    return path
