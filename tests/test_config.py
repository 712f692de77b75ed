import re

import pytest

from polkapix import PolkapixError
from polkapix.config.schema import Config
from polkapix.loading.configuration import config_text, load_config, merged, parse_config
from tests.workflow.project import ROOT

SIMULATED = {"simulation": {}}
FILES = {"timelines": {"files": "a.fits"}}


def test_nsides_follow_the_rings_and_null_is_no_polarization():
    config = parse_config(SIMULATED | {"rings": {"nside": 32}, "destriping": {"nside": 16}})
    assert (config.destriping.polarization_nside, config.calibration.nside, config.maps.nside) == (
        16,
        32,
        32,
    )
    assert (config.calibration.method, config.calibration.mask, config.destriping.mask) == (
        "joint",
        None,
        None,
    )
    assert (
        parse_config(
            SIMULATED | {"destriping": {"polarization_nside": None}}
        ).destriping.polarization_nside
        is None
    )


def test_a_file_as_people_save_it(tmp_path):
    text = "detectors:\n- {name: 100, efficiency: 0, sigma: 1e-5}\nsimulation:\n"
    text += "calibration: {tolerance: 1e-8, method: Per-Detector}\n"
    (tmp_path / "c.yaml").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    config = load_config([tmp_path / "c.yaml"])
    assert (config.detectors[0].name, config.detectors[0].sigma) == ("100", 1e-5)
    assert (config.calibration.tolerance, config.calibration.method) == (1e-8, "per_detector")


def test_a_table_gives_what_the_detectors_leave_out(tmp_path):
    (table := tmp_path / "d.csv").write_text("name;efficiency;gain\na;0.8;2\nb;;3\nc;0;\n")
    given = FILES | {"detector_table": str(table)}
    detectors = parse_config(given | {"detectors": ["c", {"name": "a", "gain": 5}]}).detectors
    assert [(d.name, d.efficiency, d.gain) for d in detectors] == [("c", 0, None), ("a", 0.8, 5)]
    with pytest.raises(PolkapixError, match="give the efficiency of b"):
        parse_config(given)
    with pytest.raises(PolkapixError, match="lacks z; it has a, b, c"):
        parse_config(given | {"detectors": ["z"]})


@pytest.mark.parametrize("preset", sorted((ROOT / "config").glob("*.yaml")), ids=lambda p: p.stem)
def test_a_resolved_configuration_reads_back_as_itself(tmp_path, preset):
    config = load_config([preset])
    (tmp_path / "again.yaml").write_text(config_text(config))
    assert load_config([tmp_path / "again.yaml"]) == config


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ring": {}}, "ring: unknown key; did you mean rings?"),
        (
            {"simulation": {"noise": {"knee": 1}}},
            "simulation.noise.knee: unknown key; did you mean f_knee?",
        ),
        (
            {"calibration": {"mask": {"fraction": 0.8}}},
            "calibration.mask.fraction: unknown key; did you mean masked_fraction?",
        ),
        ({"calibration": {"mask": 0.2}}, "calibration.mask: give a file, or"),
        ({"rings": 32}, "rings: expected keys and values"),
        ({"rings": {"nside": 48}}, "rings.nside: nside must be a power of 2"),
        ({"rings": {"nside": 16384}}, "from 1 to 8192"),
        ({"rings": {"nside": True}}, "nside cannot be true"),
        ({"maps": {"nside": 128}}, "maps.nside: 128 is finer than rings.nside"),
        (
            {"destriping": {"nside": 8, "polarization_nside": 16}},
            "destriping.polarization_nside: 16 is finer",
        ),
        ({"destriping": {"solver": "lu"}}, "destriping.solver: should be 'cg' or 'direct'"),
        ({"calibration": {"tolerance": "nan"}}, "calibration.tolerance"),
        ({"calibration": {"gain_steps": 129}}, "calibration.gain_steps"),
        ({"calibration": {"gain_steps": 2, "method": "per_detector"}}, "needs method: joint"),
        ({"simulation": {"dipole": "none"}}, "set method: none"),
        ({"simulation": {"noise": {"alpha": 3.5}}}, "simulation.noise.alpha"),
        ({"simulation": {"noise": {"f_knee": 10}}}, "sample_rate_hz of at least 10"),
        ({"simulation": {"focal_plane": {"x": {}}}}, "x is not in detectors"),
        ({"detectors": [{"name": "x", "efficiency": 0.8}]}, "give the angle_deg of x"),
        ({"detectors": ["143-1a", "143-1a"]}, "listed twice"),
        ({"detectors": [{"name": "=1+1"}]}, "detectors[0].name"),
        ({"detectors": [{"name": "143-1a", "gain": 0}]}, "detectors[0].gain: cannot be 0"),
        ({"detectors": [f"d{i}" for i in range(8193)]}, "detectors: at most 8192"),
        ({"monte_carlo": {"realizations": 10**6}}, "monte_carlo.realizations"),
        ({"maps": {"splits": ["detector_sets"]}}, "takes sets"),
        (
            {"maps": {"splits": [{"kind": "detector_sets", "sets": {"a": ["x"], "b": ["y"]}}]}},
            "x, y is not among",
        ),
        (
            {"solar_dipole": {"speed_km_s": 369e3, "longitude_deg": 0, "latitude_deg": 0}},
            "solar_dipole.speed_km_s",
        ),
        ({"output": "a{b}"}, "output: Snakemake reads braces"),
        (FILES, "either timelines: or simulation:"),
    ],
)
def test_a_wrong_setting_is_named(change, message):
    with pytest.raises(PolkapixError, match=re.escape(message)):
        parse_config(merged(SIMULATED, change))


def test_the_manual_has_every_key():
    manual = "".join(
        (ROOT / "docs" / page).read_text() for page in ("configuration.md", "own-data.md")
    )
    schema = Config.model_json_schema()
    keys = {
        key for model in (schema, *schema["$defs"].values()) for key in model.get("properties", ())
    }
    assert sorted(key for key in keys if not re.search(rf"[`.{{ ]{key}\b", manual)) == []
