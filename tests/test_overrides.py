"""Settings from the command line, and YAML that is valid but unusual."""

import pytest

from polkapix import PolkapixError
from polkapix.formats.text import read_yaml
from polkapix.loading.configuration import load_config, parse_config
from polkapix.loading.overrides import as_entries, overrides

BASE = """
simulation:
  focal_plane: {143-1a: {true_gain: 1.1, angle_deg: 3}, 143-1b: {true_gain: 0.9}}
destriping: {mask: {masked_fraction: 0.1, rank_by: polarization}}
calibration: {mask: {masked_fraction: 0.2}, tolerance: 1e-3}
"""


@pytest.fixture
def configured(tmp_path):
    """As `polkapix run` hands the entries on, and the Snakefile reads them."""
    (file := tmp_path / "c.yaml").write_text(BASE)
    return lambda *entries: load_config([file], as_entries(overrides(entries, read_yaml(file))))


@pytest.mark.parametrize("entry", ["calibration={mask: null}", "calibration.mask=null"])
def test_null_unsets_a_key(configured, entry):
    calibration = configured(entry, "detector_table=null").calibration
    assert (calibration.mask, calibration.tolerance) == (None, 1e-3)


def test_a_dotted_key_changes_nothing_else(configured):
    config = configured(
        "destriping.mask.masked_fraction=0.3",
        "simulation.focal_plane.143-1a.true_gain=1.2",
        "maps.splits=[odd_even]",
        "maps.nside=4",
        "output=010",
    )
    mask, plane = config.destriping.mask, config.simulation.focal_plane
    assert (mask.masked_fraction, mask.rank_by) == (0.3, "polarization")
    assert (plane["143-1a"].true_gain, plane["143-1a"].angle_deg) == (1.2, 3)
    assert plane["143-1b"].true_gain == 0.9
    assert (config.maps.nside, len(config.maps.splits), config.output) == (4, 1, "010")


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("maps", "write KEY=VALUE"),
        ("maps={nside: 4", "--config maps, line 1"),
        ("maps.nsides=4", "--config: maps.nsides: unknown key; did you mean nside"),
    ],
)
def test_a_slip_on_the_command_line_is_named(configured, entry, message):
    with pytest.raises(PolkapixError, match=message):
        configured(entry)


def test_a_whole_number_may_have_an_exponent(configured):
    config = configured("monte_carlo={realizations: 1e3, seed: 2.5E+1}", "maps.nside=3.2e1")
    assert (config.monte_carlo.realizations, config.monte_carlo.seed) == (1000, 25)
    assert (config.maps.nside, configured("output=1e3").output) == (32, "1e3")
    with pytest.raises(PolkapixError, match=r"realizations: should be a valid integer"):
        configured("monte_carlo.realizations=1.25e1")


@pytest.mark.parametrize("shape", ["[{}]", "{{<<: [{}]}}"])
def test_nested_aliases_are_refused_at_once(tmp_path, shape):
    lines = [f"a{i}: &a{i} " + shape.format(", ".join([f"*a{i - 1}"] * 9)) for i in range(1, 12)]
    (file := tmp_path / "c.yaml").write_text("\n".join(["a0: &a0 {x: 1}", *lines, "rings: *a11"]))
    with pytest.raises(PolkapixError, match="aliases"):
        load_config([file])
    file.write_text("rings: &a [*a]")
    with pytest.raises(PolkapixError, match="aliases"):
        load_config([file])


def test_aliases_may_serve_a_focal_plane(tmp_path):
    rows = "".join(f"- {{<<: *a, name: d{i}}}\n" for i in range(1000))
    text = f"detectors:\n- &a {{name: a, efficiency: 1, gain: 2, angle_deg: 0}}\n{rows}"
    (file := tmp_path / "c.yaml").write_text(text)
    assert read_yaml(file)["detectors"][-1]["gain"] == "2"


def test_an_error_does_not_repeat_a_huge_value():
    value = ["x"]
    for _ in range(6):
        value = [value] * 9
    with pytest.raises(PolkapixError, match="rings: expected keys") as error:
        parse_config({"simulation": {}, "rings": value, "output": value})
    assert len(str(error.value)) < 1000
