import healpy as hp
import numpy as np
import pytest

from polkapix.formats.csv_files import read_csv
from polkapix.report.content import Section
from polkapix.report.figures import sky_figure


def test_a_map_has_north_up_and_longitude_rising_to_the_left():
    longitude, latitude = hp.pix2ang(64, np.arange(12 * 64**2), nest=True, lonlat=True)
    figure = sky_figure({"longitude": longitude, "latitude": latitude}, "deg", columns=2)
    across, up = (axis.images[-1] for axis in figure.axes[:2])
    rows, columns = up.get_array().shape
    assert across.get_array()[rows // 2, columns // 4] == pytest.approx(90, abs=1.5)
    # Halfway up Mollweide's ellipse, sin(latitude) = 1/3 + √3 / 2π.
    assert up.get_array()[3 * rows // 4, columns // 2] == pytest.approx(37.5, abs=1.5)
    assert up.origin == "lower" and up.get_array().mask[0, 0]


def test_a_listing_is_saved_under_its_name(tmp_path):
    section = Section("A study")
    section.tabulate("Saved.", ["bias (1e-5)"], [[np.float64(2.5)]], "gain_bias")
    section.tabulate("For the report alone.", ["rings"], [[3]])
    section.save(tmp_path, tmp_path / "public")
    assert [path.name for path in (tmp_path / "public").iterdir()] == ["gain_bias.csv"]
    assert read_csv(tmp_path / "public" / "gain_bias.csv") == [["bias (1e-5)"], ["2.5"]]
    assert Section.load(tmp_path) == section
