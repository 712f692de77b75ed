"""What `polkapix check` accepts must run, and what it refuses must be what a job would refuse."""

import pytest

from polkapix.errors import PolkapixError
from polkapix.fit.per_detector import check_separable
from polkapix.operators.entries import sort_by_pixel
from polkapix.operators.sky_model import SkyModel
from polkapix.readers.native import write_timelines
from polkapix.rings.ringset import RingSet
from tests.numerics.missions import NO_SKY, WHITE, Mission
from tests.numerics.test_precession import LITEBIRD
from tests.workflow.project import Project

DETECTORS = [{"name": "143-1a", "efficiency": 0.8}]


def projects(folder, scan, **sections):
    """The same mission as a simulation, and in two files."""
    simulation = {"scan": scan, "noise": WHITE, "sky": NO_SKY}
    mission = Mission.of(16, DETECTORS, **simulation)
    (horn,), count = mission.horns, mission.horns[0].scan.numbers.size
    for name, rings in {"b": range(count // 3), "a": range(count // 3, count)}.items():
        samples = int(horn.scan.samples[rings].sum())
        write_timelines(
            folder / f"{name}.fits", horn.timelines(rings), horn.velocity, samples=samples
        )
    shared = {"output": "out", "detectors": DETECTORS, "rings": {"nside": 16}} | sections
    files = {"timelines": {"files": str(folder / "*.fits")}}
    both = {"simulated": {"simulation": simulation}, "read": files}
    return mission, [Project(folder / name, shared | own) for name, own in both.items()]


@pytest.mark.parametrize(
    ("scan", "days", "enough"),
    [
        ({}, 60, False),
        ({}, 130, False),
        ({}, 200, True),
        (LITEBIRD, 12, False),
        (LITEBIRD, 60, True),
    ],
)
def test_check_refuses_the_data_that_are_too_short_to_calibrate(scan, days, enough, tmp_path):
    scan = scan | {"days": days, "ring_step": 1 + days // 4, "sample_rate_hz": 0.5103}
    mission, both = projects(tmp_path, scan)
    sky = SkyModel(sort_by_pixel(RingSet.of(mission.rings()), 16), None, None)
    if enough:
        check_separable(sky)
        assert [project.here("check").code for project in both] == [0, 0]
        return
    with pytest.raises(PolkapixError, match="too short"):
        check_separable(sky)
    for project in both:
        project.here("check").assert_refused("too short", f"{days} days", "method: none")
        assert project.configure(calibration={"method": "none"}).here("check").code == 0


def test_check_refuses_what_a_precessing_scan_of_few_samples_cannot_do(tmp_path):
    scan = LITEBIRD | {"days": 100, "ring_step": 400, "sample_rate_hz": 0.5103}
    _, both = projects(tmp_path, scan, calibration={"method": "none"})
    drifts = {"realizations": 2, "noise": {"alpha": 1, "f_knee": 0.03}}
    for project in both:
        for change, words in [
            ({"templates": ["lag"]}, "templates: lag needs rings that repeat one circle"),
            ({"destriping": {"noise": "measured"}}, "destriping.noise: a prior"),
            ({"monte_carlo": drifts}, "monte_carlo.noise: 1/f"),
            ({"maps": {"splits": ["survey"]}}, "a survey lasts six months"),
            ({"destriping": {"baseline_s": 1}}, "shorter than the 1.96 s"),
            (
                {
                    "destriping": {"baseline_s": 8},
                    "monte_carlo": drifts | {"noise": {"f_knee": 30}},
                },
                "monte_carlo.noise.f_knee",
            ),
        ]:
            project.configure(**change).here("check").assert_refused(words)
        for change in [
            {"destriping": {"noise": "white"}},
            {"destriping": {"baseline_s": 8}, "monte_carlo": drifts},
            {"monte_carlo": drifts | {"noise": "white"}, "maps": {"splits": ["half_mission"]}},
        ]:
            assert project.configure(**change).here("check").code == 0


def test_check_refuses_more_gains_than_rings_and_a_spectrum_from_too_few_samples(tmp_path):
    mission, both = projects(tmp_path, {"ring_step": 300, "sample_rate_hz": 0.2503})
    rings = mission.horns[0].scan.numbers.size
    for project in both:
        assert project.configure(calibration={"gain_steps": rings}).here("check").code == 0
        outcome = project.configure(calibration={"gain_steps": rings + 2}).here("check")
        outcome.assert_refused("calibration.gain_steps", "rings")
        outcome = project.configure(destriping={"noise": "measured"}).here("check")
        outcome.assert_refused("resolve 6 harmonics")
