"""`python docs/pictures.py` runs the tutorial and the guides, and saves each one's picture."""

import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

FOLDER = Path(__file__).parent
PAGES = [FOLDER / "index.md", *FOLDER.glob("guides/*.md")]

for page in [*map(Path, sys.argv[1:])] or PAGES:
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), {})
    plt.savefig(page.with_suffix(".png"), dpi=80)
    plt.close("all")
