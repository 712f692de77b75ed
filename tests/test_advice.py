"""Which method suits a scan and its noise: as `polkapix check` says, and as a run warns."""

import numpy as np
import pytest

import polkapix
from benchmarks import noise_prior
from benchmarks.workers import polkapix_prior
from polkapix.cli import main
from polkapix.loading.configuration import parse_config
from polkapix.planning.advice import advice
from polkapix.readers.native import write_timelines
from tests.flight_year import Year, failed, with_warnings
from tests.numerics.missions import WHITE, Mission
from tests.numerics.test_precession import LITEBIRD

DRIFTING = {"alpha": 1, "f_knee": 0.03}
HFI_LIKE = {"alpha": 1.5, "f_knee": 0.1}
CASES = [
    ({}, WHITE, "One offset for each ring"),
    ({}, {"alpha": 2, "f_knee": 0.003}, "One offset for each ring"),
    ({"sample_rate_hz": 10.0103}, HFI_LIKE, "Spin harmonics suit them: set destriping.noise"),
    ({"sample_rate_hz": 1.0103}, HFI_LIKE, "Short baselines suit them, since harmonics"),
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
    assert (
        "cannot tell the noise from the sky" if "precession_period_s" in scan else expected
    ) in alone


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


def test_the_advice_holds_only_what_must_change():
    def said(destriping, **simulation):
        return advice(parse_config({"simulation": simulation, "destriping": destriping}))

    assert said({}, noise=DRIFTING).endswith("them: set destriping.noise: measured.")
    assert said({"baseline_s": 4}, noise=DRIFTING).endswith(": leave out destriping.baseline_s.")
    assert said({"noise": "measured"}, noise=WHITE).endswith(": leave out destriping.noise.")


@pytest.mark.data
@pytest.mark.slow
@pytest.mark.thorough
def test_on_long_rings_the_advice_comes_near_the_best_map(reference_data, tmp_path):
    """pysanepic, given the true spectrum, leaves 9.8 and 1.77 on these samples."""
    problem, _ = noise_prior.long_rings(tmp_path)
    with np.load(problem.file) as file:
        scan = dict(file)
    problem.file.unlink()
    advised = noise_prior.advised(scan)
    iqu, _ = polkapix_prior.destripe(scan, **problem.facts, **advised)
    assert (problem.power(iqu) / [9.8, 1.77]).max() < 1.15, problem.power(iqu)


@pytest.mark.data
@pytest.mark.parametrize(("turns", "method"), [(4, "Spin harmonics"), (40, "Short baselines")])
def test_drifts_between_turns_call_for_baselines(reference_data, tmp_path, turns, method):
    year = Year(reference_data, ("drift",), rings=8, turns=turns)
    year.flight.write(tmp_path, year.columns, year.truth, files=1)
    files = {"timelines": {"files": str(tmp_path / "tod_1.fits")}, "rings": {"nside": 32}}
    detectors = [{"name": name, "efficiency": 0.8} for name in year.truth["names"]]
    assert method in advice(parse_config(files | {"detectors": detectors}))
