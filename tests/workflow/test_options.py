"""Snakemake's ordinary options do what they say."""

import os

import numpy as np
import pytest

from tests.formats.rewrite import detectors, load, save
from tests.workflow.project import FROM_FILES, Project

pytestmark = pytest.mark.slow


def test_quiet_keeps_the_warnings_of_a_run_that_does_work(finished):
    with (finished.out / "config.yaml").open("a") as file:
        file.write("# edited\n")
    finished.configure(cluster={"max_threads": 1}, monte_carlo={"noise_scale": 2})
    outcome = finished.run("--quiet")
    assert "config.yaml had been edited" in outcome.warnings
    assert "monte_carlo" in outcome.warnings
    assert not any(words in outcome.text for words in ("Gains", "Finished", "steps", "rule"))


def test_directory_and_config_choose_the_settings(finished, tmp_path):
    finished.configure(destriping={"mask": "absent.fits"}, maps={"nside": 2})
    elsewhere = Project(tmp_path, output="wrong")
    words = ["--config", "destriping={mask: null}", "maps.nside=4", "--directory", "copy"]
    outcome = elsewhere.run(*words)
    assert finished.map()[0].shape == (3, 192)
    assert "The results are in copy/out" in outcome.text
    assert not list(tmp_path.rglob("wrong"))


def test_forceall_reads_the_timelines_and_draws_the_realizations_again(timeline_files, tmp_path):
    campaign = {"realizations": 2, "method": "linear", "stage": "destriping", "spectra": False}
    project = Project(
        tmp_path,
        FROM_FILES,
        timelines={"files": "tod.fits"},
        detectors=[d | {"gain": 1} for d in FROM_FILES["detectors"]],
        calibration={"method": "none"},
        monte_carlo=campaign,
    )
    hdus, file = load(timeline_files / "whole.fits"), tmp_path / "tod.fits"
    save(file, hdus)
    project.run()
    before, drawn, status = project.map()[0], project.times("work/campaign/*/*"), file.stat()

    for hdu in detectors(hdus).values():
        hdu.columns["SIGNAL"] *= 2
    save(file, hdus)
    os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert file.stat().st_size == status.st_size

    project.run("--forceall")
    solved = np.abs(before[1]) < 1
    assert np.std(project.map()[0][1, solved]) > 1.5 * np.std(before[1, solved])
    again = project.times("work/campaign/*/*")
    assert len(drawn) == 2 and all(again[path] > drawn[path] for path in drawn)
