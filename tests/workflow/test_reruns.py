import os
import shutil

import healpy as hp
import numpy as np
import pytest

from tests.workflow.project import ALWAYS, SMALL, Project, assert_same_results

ITERATION = {"offsets", "calibrate", "convergence"}
FROM_FILES = {"output": "out", "rings": {"nside": 8}, "calibration": {"tolerance": 1e-4}}
DETECTORS = [
    {"name": f"143-{name}", "efficiency": e}
    for name, e in zip(["1a", "1b", "3a", "3b"], [0.83, 0.85, 0.84, 0.9], strict=True)
]


def write_mask(path, latitude):
    kept = np.abs(hp.pix2ang(16, np.arange(3072), lonlat=True)[1]) > latitude
    hp.write_map(path, kept.astype(float), coord="G", overwrite=True, dtype=float)


@pytest.fixture(scope="module")
def timeline_files(tmp_path_factory):
    """Two files of the small simulation, cut inside a ring."""
    from tests.formats.rewrite import load, save

    project = Project(tmp_path_factory.mktemp("files"), simulation={"write_timelines": True})
    project.run("--until", "timelines")
    (whole,) = (project.out / "work" / "timelines").glob("*.fits")
    for name, rows in {"a.fits": slice(50_000), "b.fits": slice(50_000, None)}.items():
        hdus = load(whole)
        for hdu in (hdu for key, hdu in hdus.items() if key != "VELOCITY"):
            hdu.take(rows)
        save(project.folder / name, hdus)
    return project.folder


def test_a_second_run_does_nothing(finished):
    assert not finished.run().jobs


def test_a_new_map_nside_reruns_projection_alone(finished):
    assert set(finished.configure(maps={"nside": 4}).run().jobs) == {"projection"} | ALWAYS
    assert finished.map()[0].shape == (3, 192)


def test_a_tighter_tolerance_adds_only_iterations(finished):
    before = int(finished.table("convergence.csv")[-1]["iteration"])
    jobs = finished.configure(calibration={"tolerance": 1e-11}).run().jobs
    after = int(finished.table("convergence.csv")[-1]["iteration"])
    assert set(jobs) == ITERATION | {"solution", "projection"} | ALWAYS
    assert jobs["offsets"] == jobs["calibrate"] == after - before > 0
    assert finished.column("convergence.csv", "change")[-4:].max() < 1e-11


def test_a_new_or_edited_mask_keeps_the_rings(finished):
    finished.configure(destriping={"mask": "mask.fits"})
    maps = []
    for latitude in (10, 20):
        write_mask(finished.folder / "mask.fits", latitude)
        os.utime(finished.folder / "mask.fits", (0, 0))
        assert set(finished.run().jobs) == ITERATION | {"mask", "solution", "projection"} | ALWAYS
        maps.append(finished.map()[0])
    assert not np.array_equal(*maps)


def test_a_new_simulated_detector_keeps_the_other_horns_rings(finished):
    jobs = finished.configure(detectors=[*DETECTORS, {"name": "143-5", "efficiency": 0}]).run().jobs
    assert (jobs["simulated_rings"], jobs["sky"]) == (1, 0)


def test_a_new_detector_or_file_keeps_the_other_rings(first_run, timeline_files, tmp_path):
    shutil.copy(timeline_files / "a.fits", tmp_path)
    project = Project(tmp_path, FROM_FILES, timelines={"files": "*.fits"}, detectors=DETECTORS[:3])
    assert project.run("--until", "rings").jobs["rings"] == 3
    assert project.configure(detectors=DETECTORS).run("--until", "rings").jobs["rings"] == 1
    shutil.copy(timeline_files / "b.fits", tmp_path)
    assert project.run().jobs["rings"] == 4
    assert project.column("gains.csv", "gain") == pytest.approx(
        first_run.column("gains.csv", "gain"), rel=1e-6
    )
    assert "b.fits" in (project.out / "provenance.json").read_text()


def test_a_ranked_mask_needs_no_orbital_dipole(timeline_files, tmp_path):
    timelines = {"files": str(timeline_files / "?.fits"), "dipole": "solar"}
    settings = {"calibration": {"method": "none"}, "destriping": {"mask": {"masked_fraction": 0.1}}}
    project = Project(tmp_path, FROM_FILES, timelines=timelines, detectors=DETECTORS, **settings)
    jobs = project.run("--dry-run").jobs
    assert (jobs["mask"], jobs["projection"], jobs["calibrate"]) == (1, 2, 0)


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
    for made in other.out.glob("work/monte_carlo/*/public/monte_carlo/*"):
        assert made.read_bytes() == (finished.out / "monte_carlo" / made.name).read_bytes()
    assert made.suffix == ".csv"

    rows = finished.table("monte_carlo/gains.csv")
    alone = {"first_index": 3, "realizations": 1, "keep_offsets": True}
    finished.configure(monte_carlo=campaign | alone).run()
    assert finished.table("monte_carlo/gains.csv") == [r for r in rows if r["realization"] == "3"]


def test_another_output_folder_leaves_the_first_alone(finished):
    times = {path: path.stat().st_mtime_ns for path in finished.out.rglob("*")}
    finished.configure(output="other", calibration={"method": "none"}).run()
    assert times == {path: path.stat().st_mtime_ns for path in finished.out.rglob("*")}
    assert not finished.configure().run().jobs


def test_a_deleted_result_comes_back_and_clean_keeps_what_is_used(first_run, finished):
    finished.configure(maps={"nside": 2}).run()
    (finished.out / "map.fits").unlink()
    assert set(finished.configure().run().jobs) == {"publish", "all"}
    (mine := finished.out / "work" / "map" / "notes.txt").touch()
    assert "Deleted" in finished.call("clean").text
    mine.unlink()
    assert len(list(finished.out.glob("work/map/*"))) == 1
    (finished.out / "gains.csv").unlink()
    assert set(finished.run().jobs) == {"publish", "all"}
    assert_same_results(finished.results(), first_run.results())


CHANGES = {
    "detectors": [d | {"sigma": 3e-6} for d in DETECTORS[1:]],
    "detector_table": "detectors.csv",
    "simulation": {"seed": 2},
    "solar_dipole": "wmap5",
    "rings": {"frame": "ecliptic"},
    "destriping": {"polarization_nside": 4, "solver": "direct"},
    "calibration": {"method": "none"},
    "maps": {"solar_dipole": "keep", "splits": ["odd_even"]},
    "monte_carlo": {"realizations": 2, "keep_maps": True, "keep_offsets": True},
    "covariance": {"offsets": True},
    "studies": {"variations": 3},
    "cluster": {"max_threads": 1},
}


def assert_change_and_return(project, fresh, change):
    before = project.results()
    project.configure(**change).run()
    fresh.configure(**change).run()
    assert_same_results(project.results(), fresh.results())
    assert project.results() != before
    assert set(project.configure().run().jobs) == {"publish", "all"}
    assert_same_results(project.results(), before)


@pytest.mark.slow
@pytest.mark.parametrize("section", CHANGES)
def test_a_change_and_its_reversal_give_fresh_runs_results(finished, tmp_path, section):
    fresh = Project(tmp_path / "fresh", SMALL)
    for project in (finished, fresh):
        (project.folder / "detectors.csv").write_text(
            "name,efficiency\n143-1a,0.8\n143-1b,0.8\n143-3a,0.7\n"
        )
    assert_change_and_return(finished, fresh, {section: CHANGES[section]})


@pytest.mark.slow
def test_a_change_of_timelines_and_its_reversal(timeline_files, tmp_path):
    settings = {"timelines": {"files": str(timeline_files / "?.fits")}, "detectors": DETECTORS}
    project, fresh = (
        Project(tmp_path / name, FROM_FILES, **settings) for name in ("first", "fresh")
    )
    project.run()
    assert_change_and_return(project, fresh, {"timelines": {"ephemeris": "l2", "flag_bits": []}})
