"""Which method suits a scan and its noise: as `polkapix check` says, and as a run warns."""

import numpy as np
import pytest

import polkapix
from polkapix.cli import main
from polkapix.config.load import parse_config
from polkapix.planning.advice import advice
from polkapix.readers.native import write_timelines
from tests.flight_year import failed, with_warnings
from tests.numerics.missions import WHITE, Mission
from tests.numerics.test_precession import LITEBIRD

DRIFTING = {"alpha": 1, "f_knee": 0.03}
CASES = [
    ({}, WHITE, "One offset for each ring"),
    ({}, {"alpha": 2, "f_knee": 0.003}, "One offset for each ring"),
    ({}, {"alpha": 1.5, "f_knee": 0.1}, "Spin harmonics suit them: set destriping.noise"),
    (LITEBIRD, WHITE, "One offset for each ring"),
    (LITEBIRD, DRIFTING, "Short baselines suit them: set destriping.baseline_s"),
    (LITEBIRD | {"hwp_rpm": 5.9}, DRIFTING, "Short baselines suit them"),
]


@pytest.mark.parametrize(("scan", "noise", "expected"), CASES)
def test_settings_and_files_get_the_same_advice(scan, noise, expected, tmp_path):
    assert expected in advice(parse_config({"simulation": {"scan": scan, "noise": noise}}))

    noise, sky = noise | {"sigma": 3e-5}, {"galaxy": False}
    (horn, *_) = Mission.of(64, scan=scan | {"ring_step": 1}, noise=noise, sky=sky).horns
    path, samples = tmp_path / "tod.fits", int(horn.scan.samples[:12].sum())
    write_timelines(path, horn.timelines(range(12)), horn.velocity, samples=samples)
    detectors = [{"name": detector.name, "efficiency": 0.8} for detector in horn.detectors]
    said = advice(parse_config({"timelines": {"files": str(path)}, "detectors": detectors}))
    assert expected in said
    if "suit them" in expected:
        knee = float(said.split("knee near ")[1].split()[0])
        assert abs(np.log(knee / noise["f_knee"])) < np.log(2)
    alone = advice(parse_config({"timelines": {"files": str(path)}, "detectors": detectors[:1]}))
    assert ("cannot tell the noise from the sky" if scan else expected) in alone


def test_the_command_says_when_the_configuration_follows_its_advice(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(["init", "litebird"])
    main(["check"])
    printed = capsys.readouterr().out
    assert "Short baselines suit them, as configured" in printed and "warning" not in printed


@pytest.mark.parametrize(
    ("scan", "noise", "warns"),
    [(LITEBIRD, DRIFTING, True), (LITEBIRD, WHITE, False), ({}, DRIFTING, False)],
)
def test_a_run_warns_of_drifts_in_rings_that_are_not_circles(scan, noise, warns):
    rings = Mission.of(8, scan=scan | {"ring_step": 131}, noise=noise).rings([1] * 4)
    found = failed(with_warnings(polkapix.destripe, rings)[0])
    assert ("destriping.baseline_s" in found.get("scan", "")) == warns
