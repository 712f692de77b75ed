"""Timelines and results from Python are the workflow's."""

from contextlib import chdir

import numpy as np
import pytest

import polkapix
from polkapix import PolkapixError, progress
from tests.workflow.project import FROM_FILES, ROOT, SMALL


def joined(chunks, column):
    return np.concatenate([getattr(chunk, column) for chunk in chunks])


def test_simulated_timelines_are_those_that_the_workflow_writes(timeline_files):
    files = [str(timeline_files / name) for name in ("b.fits", "a.fits")]
    read = polkapix.read_timelines(FROM_FILES | {"timelines": {"files": files}})
    simulated = polkapix.simulate(SMALL)
    assert [(d.name, d.efficiency) for d in read] == [(d.name, d.efficiency) for d in simulated]
    for stored, drawn in zip(read.values(), simulated.values(), strict=True):
        assert np.array_equal(joined(stored, "ring"), joined(drawn, "ring"))
        assert joined(stored, "signal") == pytest.approx(joined(drawn, "signal"), abs=1e-9)


@pytest.mark.slow
def test_a_notebook_gets_the_results_of_a_run(first_run):
    results = polkapix.open_results(first_run.out)
    timelines = polkapix.simulate(first_run.folder / "config.yaml")
    rings = [polkapix.make_rings(t, d, 8, "galactic") for d, t in timelines.items()]
    solution, gains = polkapix.calibrate(rings, tolerance=1e-4), results.table("gains")
    assert list(gains["detector"]) == list(solution.gains.names)
    assert np.abs((gains["gain"] - solution.gains.value[:, 0]) / gains["error"]).max() < 0.1
    assert np.array_equal(results.map().iqu, first_run.map()[0])
    assert results.config["maps"]["nside"] == 8 and set(results.table("checks")["status"]) == {"ok"}
    with pytest.raises(PolkapixError, match=r"has no gain\.csv; it has .*gains"):
        results.table("gain")
    with pytest.raises(PolkapixError, match="is no map"):
        results.map("offsets")
    with pytest.raises(PolkapixError, match="holds no finished run"):
        polkapix.open_results(first_run.folder)


@pytest.mark.parametrize("package", ["toast", "litebird"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_other_packages_files_are_read_in_time_order(package):
    with chdir(ROOT / "tests" / "formats" / "data" / package):
        timelines = polkapix.read_timelines("config.yaml")
        times = [joined(chunks, "time") for chunks in timelines.values()]
        with pytest.raises(PolkapixError, match="call read_timelines"):
            polkapix.simulate("config.yaml")
    assert len(times) > 1 and all((np.diff(time) > 0).all() for time in times)
    assert np.ptp(times[0]) > 200 * 86400


def test_a_log_gets_a_few_lines_and_no_bar(monkeypatch, capsys):
    clock = iter(range(10**6))
    monkeypatch.setattr(progress, "monotonic", lambda: next(clock))
    assert list(progress.progress(range(3600), "rings", 3600)) == list(range(3600))
    log = capsys.readouterr().err
    assert "\r" not in log and log.startswith("rings: 61 of 3600") and log.count("\n") == 6
