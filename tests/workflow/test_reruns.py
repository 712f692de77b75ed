import os
import shutil

import healpy as hp
import numpy as np
import pytest

from tests.workflow.project import (
    ALWAYS,
    DETECTORS,
    FROM_FILES,
    FROM_THE_MAP_ON,
    SMALL,
    Project,
    assert_same_results,
    differing,
)

ITERATION = {"offsets", "calibrate", "convergence"}


def write_mask(path, latitude):
    kept = np.abs(hp.pix2ang(16, np.arange(3072), lonlat=True)[1]) > latitude
    hp.write_map(path, kept.astype(float), coord="G", overwrite=True, dtype=float)


def test_a_second_run_does_nothing_and_says_so(finished):
    outcome = finished.run()
    assert not outcome.jobs and "Nothing to be done" in outcome.text


@pytest.mark.slow
def test_a_result_named_as_a_target_follows_the_settings(first_run, finished):
    kept = finished.times("gain*") | finished.times("offsets.fits")
    jobs = finished.configure(maps={"nside": 4, "splits": ["survey"]}).run("out/map.fits").jobs
    assert set(jobs) == {"split"} | FROM_THE_MAP_ON
    assert finished.map()[0].shape == (3, 192)
    assert len(kept) == 3 and kept.items() <= finished.times("*").items()

    (finished.out / "splits" / "survey_2.fits").unlink()
    assert set(finished.run("out/splits/survey_2.fits").jobs) == {"publish"}
    assert finished.map("splits/survey_2.fits")[0].shape == (3, 192)
    finished.configure().call("run", "out/splits/survey_2.fits").assert_refused("does not make it")

    # Neither Snakemake's records nor the age of the work files tell of a return.
    shutil.rmtree(finished.folder / ".snakemake")
    outcome = finished.run("out/map.fits")
    assert set(outcome.jobs) == {"publish"} and "splits/survey_2.fits" in outcome.warnings
    assert_same_results(finished.results(), first_run.results())


@pytest.mark.slow
def test_a_tighter_tolerance_adds_only_iterations(finished):
    before = int(finished.table("convergence.csv")[-1]["iteration"])
    jobs = finished.configure(calibration={"tolerance": 1e-11}).run().jobs
    after = int(finished.table("convergence.csv")[-1]["iteration"])
    assert set(jobs) == ITERATION | {"solution"} | FROM_THE_MAP_ON
    assert jobs["offsets"] == jobs["calibrate"] == after - before > 0
    assert finished.column("convergence.csv", "change")[-4:].max() < 1e-11


@pytest.mark.slow
def test_a_new_or_edited_mask_keeps_the_rings(finished):
    finished.configure(destriping={"mask": "mask.fits"})
    maps = []
    for latitude in (10, 20):
        write_mask(finished.folder / "mask.fits", latitude)
        os.utime(finished.folder / "mask.fits", (0, 0))
        assert set(finished.run().jobs) == ITERATION | {"mask", "solution"} | FROM_THE_MAP_ON
        maps.append(finished.map()[0])
    assert not np.array_equal(*maps)


def test_a_new_simulated_detector_keeps_the_other_horns_rings(finished):
    jobs = finished.configure(detectors=[*DETECTORS, {"name": "143-5", "efficiency": 0}]).to_do()
    assert (jobs["simulated_rings"], jobs["sky"]) == (1, 0)


@pytest.mark.slow
def test_a_new_detector_or_file_keeps_the_other_rings(first_run, timeline_files, tmp_path):
    shutil.copy(timeline_files / "a.fits", tmp_path)
    project = Project(tmp_path, FROM_FILES, timelines={"files": "*.fits"}, detectors=DETECTORS[:3])
    project.run("--until", "rings")
    made = project.times("work/rings/*.arrays")
    project.configure(detectors=DETECTORS)
    shutil.copy(timeline_files / "b.fits", tmp_path)
    assert project.run().jobs["rings"] == 1
    now = project.times("work/rings/*.arrays")
    assert (len(made), len(now)) == (3, 8) and made.items() <= now.items()
    assert project.column("gains.csv", "gain") == pytest.approx(
        first_run.column("gains.csv", "gain"), rel=1e-6
    )
    assert "b.fits" in (project.out / "provenance.json").read_text()

    (lost := min(now)).unlink()
    project.configure(detectors=DETECTORS, maps={"nside": 4}).run("--until", "rings")
    assert {
        path for path, time in project.times("work/rings/*.arrays").items() if now[path] != time
    } == {lost}


def test_a_ranked_mask_needs_no_orbital_dipole(timeline_files, tmp_path):
    timelines = {"files": str(timeline_files / "?.fits"), "dipole": "solar"}
    settings = {"calibration": {"method": "none"}, "destriping": {"mask": {"masked_fraction": 0.1}}}
    project = Project(tmp_path, FROM_FILES, timelines=timelines, **settings)
    jobs = project.run("--dry-run").jobs
    assert (jobs["mask"], jobs["map"], jobs["calibrate"]) == (1, 2, 0)


@pytest.mark.slow
def test_more_realizations_keep_the_old_ones(finished, tmp_path):
    campaign = {
        "realizations": 3,
        "batch_size": 2,
        "noise": ["white", {"alpha": 1, "f_knee": 0.02}],
    }
    finished.configure(monte_carlo=campaign).run()
    old = {path: path.stat().st_mtime_ns for path in finished.out.glob("work/campaign/*/*")}
    rows = finished.table("monte_carlo/gains.csv")
    assert list(rows[0])[:5] == ["realization", "detector", "gain", "error", "true_gain"]
    jobs = finished.configure(monte_carlo=campaign | {"realizations": 5}).run().jobs
    assert set(jobs) == {"realizations", "monte_carlo"} | ALWAYS
    assert len(old) == 6 and old == {path: path.stat().st_mtime_ns for path in old}
    assert [
        row for row in finished.table("monte_carlo/gains.csv") if int(row["realization"]) < 3
    ] == rows

    other = Project(tmp_path / "other", monte_carlo=campaign | {"realizations": 5, "batch_size": 5})
    other.run("--until", "monte_carlo")
    products = list(other.out.glob("work/monte_carlo/*/public/monte_carlo/*"))
    assert len(products) == 5
    for made in products:
        assert made.read_bytes() == (finished.out / "monte_carlo" / made.name).read_bytes()

    rows = finished.table("monte_carlo/gains.csv")
    alone = {"first_index": 3, "realizations": 1, "keep_offsets": True}
    finished.configure(monte_carlo=campaign | alone).run()
    assert finished.table("monte_carlo/gains.csv") == [r for r in rows if r["realization"] == "3"]


@pytest.mark.slow
def test_another_output_folder_leaves_the_first_alone(finished):
    times = {path: path.stat().st_mtime_ns for path in finished.out.rglob("*")}
    finished.configure(output="other", calibration={"method": "none"}).run()
    assert times == {path: path.stat().st_mtime_ns for path in finished.out.rglob("*")}
    assert not finished.configure().run().jobs


def test_a_deleted_result_comes_back(first_run, finished):
    for name in ("map.fits", "detectors.csv", "provenance.json"):
        (finished.out / name).unlink()
    assert set(finished.run().jobs) == {"publish"}
    assert_same_results(finished.results(), first_run.results())


# Each section's change, and a result that it must alter; None if it must alter none.
ALWAYS_CHANGED = ("detectors", "rings", "calibration", "monte_carlo")
CHANGES = {
    "detectors": ([d | {"sigma": 3e-6} for d in DETECTORS[1:]], "gains.csv"),
    "detector_table": ("detectors.csv", "gains.csv"),
    "simulation": ({"seed": 2}, "map.fits"),
    "solar_dipole": ("wmap5", "gains.csv"),
    "rings": ({"frame": "ecliptic"}, "map.fits"),
    "destriping": ({"polarization_nside": 4, "solver": "direct"}, "offsets.fits"),
    "calibration": ({"method": "none"}, "gains.csv"),
    "maps": ({"solar_dipole": "keep", "splits": ["odd_even"]}, "map.fits"),
    "monte_carlo": (
        {"realizations": 2, "keep_maps": True, "keep_offsets": True},
        "monte_carlo/maps/white/residual_000001.fits",
    ),
    "covariance": ({"offsets": True}, "covariance/offsets.fits"),
    "studies": ({"variations": 3}, None),
    "cluster": ({"max_threads": 1}, None),
}


def assert_change_and_return(project, fresh, change, altered):
    before = project.results()
    project.configure(**change).run()
    fresh.configure(**change).run()
    assert_same_results(project.results(), fresh.results())
    changed = differing(project.results(), before)
    assert altered in changed if altered else not changed
    assert set(project.configure().run().jobs) == {"publish"}
    assert_same_results(project.results(), before)


@pytest.mark.slow
@pytest.mark.parametrize(
    "section",
    [
        pytest.param(name, marks=[] if name in ALWAYS_CHANGED else pytest.mark.thorough)
        for name in CHANGES
    ],
)
def test_a_change_and_its_reversal_give_fresh_runs_results(finished, tmp_path, section):
    fresh = Project(tmp_path / "fresh", SMALL)
    for project in (finished, fresh):
        (project.folder / "detectors.csv").write_text(
            "name,efficiency\n143-1a,0.8\n143-1b,0.8\n143-3a,0.7\n"
        )
    change, altered = CHANGES[section]
    assert_change_and_return(finished, fresh, {section: change}, altered)


@pytest.mark.slow
def test_a_change_of_timelines_and_its_reversal(timeline_files, tmp_path):
    timelines = {"files": str(timeline_files / "?.fits")}
    project, fresh = (
        Project(tmp_path / name, FROM_FILES, timelines=timelines) for name in ("first", "fresh")
    )
    project.run()
    change = {"timelines": {"ephemeris": "l2", "flag_bits": []}}
    assert_change_and_return(project, fresh, change, "gains.csv")
