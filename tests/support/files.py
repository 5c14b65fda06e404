"""The checkout, and third-party data that is not distributed with it."""

import re
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="needs third-party data")


def python_blocks(page):
    """The Python code of a Markdown file, block by block."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def real_matrix(name):
    """The target `C`, with whatever weights, mask, floor and answer its source gives."""
    return dict(np.load(DATA / "matrices" / f"{name}.npz"))
