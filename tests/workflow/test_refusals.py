"""A run that cannot work says why, and leaves the earlier results as they were."""

import pytest

from tests.formats.rewrite import load, save
from tests.workflow.project import Project, assert_same_results


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            {"calibration": {"tolerence": 1e-6}},
            ["calibration.tolerence", "did you mean tolerance?"],
        ),
        ({"destriping": {"mask": "absent.fits"}}, ["destriping.mask", "absent.fits"]),
        ({"cluster": {"memory_gb": 0.1}, "maps": {"nside": 4}}, ["GB of memory", "lower"]),
        ({"cluster": {"disk_gb": 1e-4}, "maps": {"nside": 4}}, ["GB of disk"]),
        ({"output": "."}, ["would replace your"]),
        (
            {"simulation": {"scan": {"ring_step": 1}}, "covariance": {"offsets": True}},
            ["covariance.bin_rings"],
        ),
    ],
)
def test_a_wrong_setting_stops_the_run_before_any_job(first_run, finished, change, words):
    finished.configure(**change).call("run").assert_refused(*words)
    finished.here("check").assert_refused(*words)
    assert_same_results(finished.results(), first_run.results())


def test_gains_that_do_not_converge_fail_with_their_history(first_run, finished):
    outcome = finished.configure(calibration={"max_iterations": 1, "tolerance": 1e-9}).call("run")
    first = first_run.column("convergence.csv", "change")[:4].max()
    outcome.assert_refused(
        "did not converge", f"{first:.2e}", "logs/solution/", before_any_job=False
    )
    assert len(outcome.text.splitlines()) < 10, outcome.text
    assert_same_results(finished.results(), first_run.results())


def test_offsets_that_do_not_converge_fail_with_their_history(finished):
    outcome = finished.configure(destriping={"max_steps": 3}).call("run")
    outcome.assert_refused("offsets did not converge", "Residuals: 1.0e+00", before_any_job=False)


@pytest.mark.slow
def test_short_data_are_named_and_method_none_maps_them(tmp_path):
    project = Project(tmp_path, simulation={"scan": {"days": 30, "ring_step": 20}})
    project.call("run").assert_refused("too short to separate", "method: none")
    project.configure(calibration={"method": "none"}).run()
    assert 0.1 < (project.map()[0][0] > -1).mean() < 0.5
    assert project.table("convergence.csv") == []


def test_an_unknown_target_is_not_taken_for_success(finished):
    outcome = finished.call("run", "out/maps.fits")
    outcome.assert_refused("out/maps.fits")
    assert "The results are in" not in outcome.text


def test_studies_need_a_simulation_with_both_dipoles(tmp_path):
    project = Project(tmp_path, simulation={"dipole": "none"}, calibration={"method": "none"})
    project.call("run", "studies").assert_refused("polkapix init studies")


def truncate(path):
    path.write_bytes(path.read_bytes()[:-5000])


def edit(change):
    def apply(path):
        hdus = load(path)
        change(hdus)
        save(path, hdus)

    return apply


def set_sample(hdu, column, row, value):
    return edit(lambda hdus: hdus[hdu].columns[column].__setitem__(row, value))


def add_the_suns_motion(hdus):
    hdus["VELOCITY"].columns["VX"] += 370


BREAKAGES = {
    "truncated": (truncate, "truncated"),
    "missing detector": (edit(lambda hdus: hdus.pop("143-1b")), "143-1a"),
    "repeated time": (set_sample("TIME", "TIME", 5000, 0.0), "times repeat or go back"),
    "theta": (set_sample("143-1a", "THETA", slice(5000, 5050), 3.5), "out of range"),
    "solar velocity": (edit(add_the_suns_motion), "Sun's motion"),
    "overlap": (lambda path: path.with_name("copy.fits").write_bytes(path.read_bytes()), "overlap"),
}


@pytest.mark.parametrize("name", BREAKAGES)
def test_a_broken_file_is_named(first_run, finished, timeline_files, name):
    (file := finished.folder / "tod.fits").write_bytes((timeline_files / "whole.fits").read_bytes())
    spoil, cause = BREAKAGES[name]
    spoil(file)
    detectors = [{"name": each, "efficiency": 0.85} for each in ("143-1a", "143-1b")]
    finished.configure(simulation=None, timelines={"files": "*.fits"}, detectors=detectors)
    if name in ("repeated time", "theta"):
        finished.call("run").assert_refused("tod.fits", cause, before_any_job=False)
    else:
        finished.here("check").assert_refused("tod.fits", cause)
    if name == "truncated":
        finished.call("run").assert_refused("tod.fits", cause)
    assert_same_results(finished.results(), first_run.results())
