from pathlib import Path

import numpy as np
import pytest
import yaml

from polkapix.config.frequencies import frequency_warnings, named_frequency
from polkapix.loading.configuration import config_text, load_config, merged, parse_config
from polkapix.loading.unused import unused_settings
from tests.formats.rewrite import Hdu, save

SIMULATION = {"simulation": {}}
FILES = {"timelines": {"files": "a"}, "detectors": [{"name": "143-1a", "efficiency": 0.8}]}
FITS = merged(FILES, {"timelines": {"format": "fits", "psi_includes_angle": False}})
TOAST = {"format": "toast", "frame": "G", "ring_duration_s": 60}
ANGLE = {"detectors": [{"name": "143-1a", "efficiency": 0.8, "angle_deg": 10}]}
TOTAL_POWER = {"detectors": [{"name": "143-5", "efficiency": 0}]}
NO_GAINS = {"calibration": {"method": "none"}}


def nested(key, value):
    for part in reversed(key.split(".")):
        value = {part: value}
    return value


def warnings_of(*layers):
    given = {}
    for layer in layers:
        given = merged(given, layer)
    return unused_settings(parse_config(given))


# A key and a value that it may have in the base, and what takes the key's effect away.
CASES = [
    ("solar_dipole", "wmap5", FILES | NO_GAINS, nested("timelines.dipole", "none")),
    ("maps.solar_dipole", "keep", FILES | NO_GAINS, nested("timelines.dipole", "none")),
    ("timelines.columns.theta", "T", FITS, nested("timelines.columns.latitude", "B")),
    ("timelines.columns.ring", "R", FITS, nested("timelines.ring_duration_s", 60)),
    ("timelines.hdus.velocity", "V", FITS, nested("timelines.ephemeris", "l2")),
    ("timelines.hdus.velocity", "V", FITS | NO_GAINS, nested("timelines.dipole", "solar")),
    ("simulation.sky.cmb", False, {}, nested("simulation.sky.map", "m")),
    ("simulation.sky.galaxy", False, {}, nested("simulation.sky.map", "m")),
    ("simulation.sky.seed", 7, {}, nested("simulation.sky.map", "m")),
    ("simulation.sky.seed", 7, {}, nested("simulation.sky", {"cmb": False, "galaxy": False})),
    ("simulation.focal_plane.143-1a.fwhm_arcmin", 30, {}, nested("simulation.sky.map", "m")),
    ("simulation.noise.f_knee", 0.2, {}, nested("simulation.noise.alpha", 0)),
    ("simulation.noise.alpha", 2, {}, nested("simulation.noise.f_knee", 0)),
    ("simulation.noise.alpha", 2, {}, nested("simulation.noise.sigma", 0)),
    (
        "simulation.gain_drift.steps",
        4,
        nested("simulation.gain_drift.amplitude", 0.01),
        nested("simulation.gain_drift.amplitude", 0),
    ),
    (
        "simulation.scan.cycloid_period_days",
        90,
        {},
        nested("simulation.scan.cycloid_radius_deg", 0),
    ),
    (
        "simulation.sky.map.frequency_ghz",
        353,
        nested("simulation.sky.map", {"file": "m"}),
        nested("simulation.sky.map.unit", "K_CMB"),
    ),
    (
        "simulation.focal_plane.143-1a.bandpass",
        {"dust": 1},
        {},
        nested("simulation.sky.galaxy", False),
    ),
    ("simulation.solar_dipole", "wmap5", NO_GAINS, nested("simulation.dipole", "none")),
    ("simulation.sky.components", {"co": "m"}, {}, nested("simulation.sky.galaxy", False)),
    ("simulation.focal_plane.143-1a.noise", {"alpha": 2}, {}, nested("simulation.noise.sigma", 0)),
    (
        "simulation.focal_plane.143-1a.efficiency_error",
        0.01,
        {},
        {"detectors": [{"name": "143-1a", "efficiency": 0}]},
    ),
    ("calibration.calibrator", "orbital", FILES, NO_GAINS),
    ("calibration.nside", 16, FILES, NO_GAINS),
    ("calibration.mask", "m", FILES, NO_GAINS),
    ("calibration.max_iterations", 5, FILES, NO_GAINS),
    ("calibration.polarization_nside", 8, FILES, nested("calibration.method", "per_detector")),
    ("destriping.polarization_nside", 8, FILES, TOTAL_POWER),
    ("destriping.tolerance", 1e-6, FILES, nested("destriping.solver", "direct")),
    ("destriping.max_steps", 9, FILES | NO_GAINS, nested("destriping.solver", "direct")),
    ("maps.convention", "iau", FILES, nested("maps.polarization", False)),
    ("maps.convention", "iau", FILES, TOTAL_POWER),
    ("maps.split_offsets", "own", nested("maps.splits", ["survey"]), nested("maps.splits", [])),
    ("studies.variations", 2, {}, nested("simulation.sky.map", "m")),
    *(
        (f"monte_carlo.{key}", value, nested("monte_carlo.realizations", 3), {"monte_carlo": off})
        for key, value, off in [
            ("keep_maps", True, {"realizations": 0}),
            ("noise", "white", {"realizations": 0}),
            ("seed", 5, {"noise_scale": 0}),
        ]
    ),
    *(
        (key, value, nested("covariance.offsets", True), nested("covariance.offsets", False))
        for key, value in [("covariance.bin_rings", 5), ("covariance.detectors", ["143-1a"])]
    ),
]


@pytest.mark.parametrize(("key", "value", "base", "disabling"), CASES, ids=[c[0] for c in CASES])
def test_a_key_is_named_only_where_it_has_no_effect(key, value, base, disabling):
    base = base if "timelines" in base else merged(SIMULATION, base)
    assert warnings_of(base, nested(key, value)) == []
    assert warnings_of(base, disabling) == []
    (warning,) = warnings_of(base, nested(key, value), disabling)
    assert warning.startswith(f"{key} has no effect, because ")


@pytest.mark.parametrize(
    ("mask", "key"),
    [
        ({"file": "m", "unit": "K"}, "unit"),
        ({"masked_fraction": 0, "template": "m"}, "template"),
        (
            {"masked_fraction": 0.1, "template": {"file": "m", "column": "I", "convention": "iau"}},
            "template.convention",
        ),
    ],
)
def test_keys_of_masks(mask, key):
    (warning,) = warnings_of(FILES, {"destriping": {"mask": mask}})
    assert warning.startswith(f"destriping.mask.{key} has no effect")


@pytest.mark.parametrize("timelines", [{}, TOAST, {"format": "fits", "psi_includes_angle": True}])
def test_an_angle_that_is_not_added(timelines):
    (warning,) = warnings_of(FILES, ANGLE, {"timelines": timelines})
    assert warning.startswith("angle_deg of 143-1a has no effect")


def test_an_angle_that_is_used_or_comes_with_a_rimo(tmp_path):
    assert warnings_of(FITS, ANGLE) == warnings_of(SIMULATION, ANGLE) == []
    assert warnings_of(SIMULATION, ANGLE, nested("simulation.focal_plane.143-1a.angle_deg", 5))
    columns = {name: np.array([0.1]) for name in ("EPSILON", "PSI_UV", "PSI_POL")}
    save(tmp_path / "rimo.fits", {"ALL": Hdu(columns | {"DETECTOR": np.array(["143-1a"])})})
    config = parse_config(FILES | {"detector_table": str(tmp_path / "rimo.fits")})
    assert unused_settings(config) == warnings_of(yaml.safe_load(config_text(config))) == []
    assert warnings_of(FILES, ANGLE, {"detector_table": config.detector_table})


def test_a_cmb_cannot_be_added_to_a_map():
    config = parse_config(nested("simulation.sky", {"map": "m"}))
    assert unused_settings(config) == warnings_of(yaml.safe_load(config_text(config))) == []
    (warning,) = warnings_of(nested("simulation.sky", {"map": "m", "cmb": True}))
    assert warning.startswith("simulation.sky.cmb has no effect")


@pytest.mark.parametrize("preset", sorted(Path(__file__).parents[1].glob("config/*.yaml")), ids=str)
def test_presets_and_their_resolved_forms_are_quiet(preset, tmp_path):
    config = load_config([preset])
    (tmp_path / "resolved.yaml").write_text(config_text(config))
    for each in (config, load_config([tmp_path / "resolved.yaml"])):
        assert unused_settings(each) + frequency_warnings(each) == []


def test_names_that_tell_a_frequency():
    named = {"143-1a": 143, "857-4": 857, "LFI23M": 70, "LFI24S": 44, "LFI27M": 30}
    named |= {"000_000_003_QA_040_T": 40, "100": None, "12-3": None, "d217": None}
    assert {name: named_frequency(name) for name in named} == named


@pytest.mark.parametrize(
    ("name", "frequency", "message"),
    [
        ("143-1a", None, None),
        ("LFI27M", 28.4, None),
        ("353-1", 353, None),
        ("143-1a", 217, "143-1a tells of 143 GHz, but frequency_ghz is 217"),
        ("217-1", None, "give frequency_ghz: 217"),
    ],
)
def test_a_name_against_the_configured_frequency(name, frequency, message):
    given = FILES | {"detectors": [{"name": name, "efficiency": 0, "frequency_ghz": frequency}]}
    found = frequency_warnings(parse_config(given))
    assert [message in warning for warning in found] == ([True] if message else [])
    no_dipole = merged(given | NO_GAINS, nested("timelines.dipole", "none"))
    assert frequency_warnings(parse_config(no_dipole)) == []
    assert [f"frequency_ghz of {name}" in w for w in warnings_of(no_dipole)] == [True] * bool(
        frequency
    )
