"""Run docs/tutorial.md, print its output, and replace its pictures.

python -m tools.draw_tutorial
"""

from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from tests.manual import ROOT, follow

with TemporaryDirectory() as folder:
    follow("docs/tutorial.md", folder)
    for drawn in Path(folder).glob("*.png"):
        # A palette keeps the file small.
        picture = Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
        picture.save(ROOT / "docs/figures/tutorial" / drawn.name, optimize=True)
