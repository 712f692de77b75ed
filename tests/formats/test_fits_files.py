import subprocess
import sys

import numpy as np
import pytest

from polkapix.formats.fits_files import create_fits, keywords, open_fits, version_cards

WRITE_WITHIN_LIMIT = """
import resource, sys
import numpy as np
from polkapix.formats.fits_files import create_fits
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[2]),) * 2)
with create_fits(sys.argv[1]) as fits:
    fits.write({"X": np.zeros(100_000)})
"""


@pytest.mark.parametrize("name", ["a[1].fits", "!a.fits", "a(b).fits", "a.fits+1", "-", "é *.fits"])
def test_names_are_plain_text(name, tmp_path):
    path = tmp_path / "run[2]" / name
    with create_fits(path) as fits:
        fits.write({"X": np.arange(3)}, header=version_cards())
    assert list(path.parent.iterdir()) == [path]
    with open_fits(path) as fits:
        assert fits[1]["X"][:].tolist() == [0, 1, 2]
        assert keywords(fits[1])["PKPXFMT"] == 1


@pytest.mark.parametrize("room", [100_000, 806_000])
def test_a_failed_write_raises_and_keeps_the_earlier_file(room, tmp_path):
    path = tmp_path / "map.fits"
    path.write_text("earlier")
    command = [sys.executable, "-c", WRITE_WITHIN_LIMIT, str(path), str(room)]
    assert (
        "map.fits: could not be written"
        in subprocess.run(command, capture_output=True, text=True).stderr
    )
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
