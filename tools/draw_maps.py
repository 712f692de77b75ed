"""Draw the README's picture of the demo's maps, after `make demo`.

python tools/draw_maps.py results/demo/map.fits docs/figures/maps.png
"""

import sys
from io import BytesIO
from pathlib import Path

from PIL import Image

from polkapix.formats.map_files import read_map
from polkapix.report.figures import MICRO, sky_figure, stokes_maps

source, target = map(Path, sys.argv[1:])
sky, _ = read_map(source)
drawn = BytesIO()
sky_figure(stokes_maps(sky), "µK", MICRO).savefig(drawn, format="png", dpi=90)
# A palette keeps the file small.
picture = Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
picture.save(target, optimize=True)
