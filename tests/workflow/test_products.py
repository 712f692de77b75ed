import json
import re
import shutil

import fitsio
import healpy as hp
import numpy as np
import pytest

import polkapix
from polkapix.loading.configuration import load_config
from tests.numerics.missions import Mission
from tests.workflow.project import ROOT, SMALL, Project, assert_same_results

NAMES = ["143-1a", "143-1b", "143-3a", "143-3b"]


def test_the_results_have_their_documented_form(first_run):
    out = first_run.out
    maps, cards = hp.read_map(out / "map.fits", field=None, nest=True, h=True)
    header = dict(cards)
    columns = [header[f"TTYPE{i}"] for i in range(1, 11)]
    assert columns == [f"{s}_STOKES" for s in "IQU"] + ["HITS"] + [
        f"{p}_COV" for p in ("II", "IQ", "IU", "QQ", "QU", "UU")
    ]
    assert [header[key] for key in ("ORDERING", "COORDSYS", "POLCCONV", "TUNIT1")] == [
        "NESTED",
        "GALACTIC",
        "COSMO",
        "K_CMB",
    ]
    assert maps.shape == (10, 768)
    for file in out.glob("*.fits"):
        for hdu in (0, 1):
            keywords = fitsio.read_header(str(file), hdu)
            assert (keywords["PKPXVER"], keywords["PKPXFMT"]) == (polkapix.__version__, 1)

    gains = first_run.table("gains.csv")
    assert list(gains[0])[:5] == ["detector", "first_ring", "last_ring", "gain", "error"]
    assert [(row["detector"], row["first_ring"], row["last_ring"]) for row in gains] == [
        (n, "0", "11250") for n in NAMES
    ]
    history = first_run.table("convergence.csv")
    assert list(history[0])[:4] == ["iteration", "detector", "gain", "change"]
    assert [row["gain"] for row in history[-4:]] == [row["gain"] for row in gains]
    assert first_run.outcome.jobs["calibrate"] == int(history[-1]["iteration"])

    offsets = fitsio.read(str(out / "offsets.fits"))
    assert offsets.dtype.names[:3] == ("DETECTOR", "RING", "OFFSET")
    assert offsets.size == 4 * 76 and abs(offsets["OFFSET"].sum()) < 1e-15
    covariance = fitsio.read(str(out / "gain_covariance.fits"))
    assert np.sqrt(np.diag(covariance)) == pytest.approx(first_run.column("gains.csv", "error"))

    page = (out / "report.html").read_text()
    assert page.count("data:image/png;base64,") >= 6
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    provenance = json.loads((out / "provenance.json").read_text())
    assert (
        provenance["seeds"]["simulation"] == 1
        and provenance["libraries"]["numpy"] == np.__version__
    )


def test_the_terminal_shows_stages_then_gains_then_results(first_run):
    lines = first_run.outcome.text.splitlines()
    assert len(lines) < 30
    gain = first_run.column("gains.csv", "gain")[0]
    words = ["simulated_rings", "iteration 1", "solution", f"143-1a  {gain:#.7g}", "results are in"]
    places = [next(i for i, line in enumerate(lines) if word in line) for word in words]
    assert places == sorted(places)
    assert re.search(r"Provided resources: .*mem_mb", first_run.outcome.log)
    assert "rule map:" in (first_run.folder / lines[-1].split(": ")[1]).read_text()


def test_rules_logs_and_work_folders_share_their_names(first_run):
    rules = set(first_run.outcome.jobs)
    assert {path.name for path in first_run.out.glob("logs/*")} == rules
    folders = {path.name for path in first_run.out.glob("work/*")} - {"jobs", "iterations"}
    assert folders == rules - {"offsets", "calibrate", "convergence"}


def test_the_workflow_and_the_python_interface_agree(first_run):
    rings = Mission.of(8, **SMALL["simulation"]).rings()
    solution = polkapix.calibrate(rings, tolerance=1e-4)
    assert first_run.column("gains.csv", "gain") == pytest.approx(
        solution.gains.value[:, 0], rel=1e-12
    )
    assert first_run.map()[0] == pytest.approx(polkapix.project(rings, solution).iqu, abs=1e-14)


@pytest.mark.slow
def test_the_resolved_configuration_gives_the_same_results(first_run, tmp_path):
    assert load_config([first_run.out / "config.yaml"]) == load_config(
        [first_run.folder / "config.yaml"]
    )
    again = Project(tmp_path)
    shutil.copy(first_run.out / "config.yaml", tmp_path)
    again.run("--cores", "1")
    assert_same_results(again.results(), first_run.results())


@pytest.mark.slow
def test_the_route_through_timeline_files_gives_the_same_results(first_run, finished):
    jobs = finished.configure(simulation={"write_timelines": True}).run().jobs
    assert jobs["timelines"] and jobs["rings"] and not jobs["simulated_rings"]
    assert finished.column("gains.csv", "gain") == pytest.approx(
        first_run.column("gains.csv", "gain"), rel=1e-9
    )
    assert finished.map()[0] == pytest.approx(first_run.map()[0], abs=1e-10)
    (file,) = (finished.out / "timelines").glob("tod_*.fits")
    assert file.stat().st_nlink == 1
    own = {"timelines": {"files": str(file)}, "detectors": [{"name": "143-1a", "efficiency": 1}]}
    finished.configure(simulation=None, **own).here("check").assert_refused("is an input")
    assert fitsio.read(str(file), "143-3b").dtype.names == ("SIGNAL", "THETA", "PHI", "PSI", "FLAG")


@pytest.mark.slow
def test_splits_covariances_and_the_iau_convention(first_run, finished):
    sets = {"kind": "detector_sets", "sets": {"a": NAMES[::2], "b": NAMES[1::2]}, "offsets": "own"}
    maps = {
        "convention": "IAU",
        "splits": ["half-ring", "half_mission", "survey", "odd_even", sets],
    }
    finished.configure(
        maps=maps, covariance={"offsets": True, "bin_rings": 4, "map_nside": 2}
    ).run()
    ours, theirs = finished.map()[1], first_run.map()[1]
    for name in ours.dtype.names:
        assert np.array_equal(
            ours[name], -theirs[name] if name in ("U_STOKES", "IU_COV", "QU_COV") else theirs[name]
        )
    parts = {
        "half_ring": "12",
        "half_mission": "12",
        "survey": "123",
        "odd_even": ["odd", "even"],
        "detector_sets": "ab",
    }
    for kind, names in parts.items():
        hits = sum(finished.map(f"splits/{kind}_{name}.fits")[1]["HITS"] for name in names)
        assert np.array_equal(hits, ours["HITS"])
        header = fitsio.read_header(str(finished.out / "splits" / f"{kind}_null.fits"), 1)
        assert (header["OFFSETS"], header["POLCCONV"]) == (
            "own" if kind == "detector_sets" else "shared",
            "IAU",
        )
        assert header["CHI2_I"] == pytest.approx(1, abs=0.35)
    assert fitsio.read(str(finished.out / "covariance" / "offsets.fits")).shape == (76, 76)
    assert fitsio.read(str(finished.out / "covariance" / "map.fits")).shape == (144, 144)


@pytest.mark.slow
def test_total_power_with_drifts_splits_and_one_realization(tmp_path):
    simulation = {"gain_drift": {"amplitude": 0.01, "steps": 4}}
    settings = {
        "calibration": {"gain_steps": 4},
        "maps": {"splits": ["survey"]},
        "monte_carlo": {"realizations": 1},
    }
    project = Project(tmp_path, detectors=["217-1"], simulation=simulation, **settings)
    outcome = project.run()
    logs = [log.read_text() for log in project.out.glob("logs/*/*.log")]
    assert len(logs) > 10 and "Warning" not in "".join([outcome.text, *logs])
    assert re.search(r"217-1 .* in 4 steps", outcome.text)
    iqu, _ = project.map()
    assert (iqu[0] > -1).all() and (iqu[1:] == hp.UNSEEN).all()
    gain, error = (project.column("gains.csv", name) for name in ("gain", "error"))
    assert np.abs((gain - project.column("monte_carlo/gains.csv", "true_gain")) / error).max() < 4


@pytest.mark.slow
def test_users_text_stays_text(tmp_path):
    name = "<b>$a_{$ 'x',\"y\"/;&"
    detectors = [{"name": name, "efficiency": 0}, {"name": "010", "efficiency": 0}]
    project = Project(tmp_path / "a b", output="it's $(touch x) [1] é", detectors=detectors)
    text = (project.folder / "config.yaml").read_text()
    (project.folder / "config.yaml").write_text(text.replace("'010'", "010"))
    project.run()
    assert [row["detector"] for row in project.table("gains.csv")] == [name, "010"]
    page = (project.out / "report.html").read_text()
    assert "&lt;b&gt;$a_{$" in page and "<b>$a" not in page
    assert not (project.folder / "x").exists()
    shutil.copy(project.out / "offsets.fits", tmp_path)
    assert fitsio.read(str(tmp_path / "offsets.fits"))["DETECTOR"][0] == name


@pytest.mark.slow
def test_snakemakes_own_options(finished, tmp_path):
    assert "digraph" in finished.run("--rulegraph").text
    advice = re.findall(r"^    \* (.*)", finished.call("run", "--lint").text, re.MULTILINE)
    assert set(advice) == {"Specify a conda environment or container for each rule.:"}
    summary = finished.run("--summary").text
    assert all(f"out/{name}\t" in summary for name in finished.results())
    finished.run("--report", "snakemake.html")
    assert (finished.folder / "snakemake.html").stat().st_size > 1e5
    untouched = Project(tmp_path / "dry")
    assert untouched.run("--dry-run").jobs["simulated_rings"] == 2
    assert not untouched.out.exists()


@pytest.mark.parametrize("preset", sorted((ROOT / "config").glob("*.yaml")), ids=lambda p: p.stem)
def test_each_preset_can_be_written_and_checked(tmp_path, preset):
    project = Project(tmp_path)
    project.here("init").assert_refused("exists already")
    (tmp_path / "config.yaml").unlink()
    assert project.here("init", "demo" if preset.stem == "config" else preset.stem).code == 0
    assert (tmp_path / "config.yaml").read_text() == preset.read_text()
    assert re.search(r"^all +\d+ +[\d.]+ +[\d.]+$", project.here("check").text, re.MULTILINE)
    assert project.here("--version").text.split() == ["polkapix", polkapix.__version__]
