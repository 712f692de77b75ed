"""Flight data's faults through the whole workflow: the right answer, or a word on why not."""

import json

import fitsio
import numpy as np
import pytest

from tests import mishaps
from tests.flight_year import Year
from tests.formats.archive_layout import write_archive_layout
from tests.workflow.project import Project

pytestmark = [pytest.mark.data, pytest.mark.slow]
# Python's tests have these too. In the workflow, each costs a run, and adds nothing to its kin.
ONLY_IN_PYTHON = ("swapped_across_horns", "one_angle_off", "lag", "bandpass")


def project_of(folder, year, **changes):
    year.flight.write(folder, year.columns, year.truth)
    detectors = zip(year.truth["names"], year.truth["efficiency"].tolist(), strict=True)
    config = {
        "output": "out",
        "detectors": [{"name": name, "efficiency": e} for name, e in detectors],
        "timelines": {"files": "tod_*.fits"},
        "rings": {"nside": 32},
        "calibration": {"tolerance": 1e-5},
    }
    return Project(folder, config, **changes)


def warnings_of(project, outcome):
    """By check. Each must also be on the terminal, and at the top of the report."""
    found = {r["check"]: r["message"] for r in project.table("checks.csv") if r["status"] != "ok"}
    top = (project.out / "report.html").read_text().partition("<h2")[0]
    for check, message in found.items():
        assert f"polkapix: warning: {message}" in outcome.text
        assert f"<b>{check}:</b>" in top.partition("<details")[0]
    assert outcome.text.count("polkapix: warning:") == len(found)
    return found


def solved(project, year):
    """The gains' pulls, and the map and its variances."""
    gain, error = (project.column("gains.csv", name) for name in ("gain", "error"))
    iqu, table = project.map()
    variance = np.array([table[f"{s}{s}_COV"] for s in "IQU"], float)
    return (gain - year.truth["gains"]) / error, iqu, variance


@pytest.mark.parametrize("name", [name for name in mishaps.WARNED if name not in ONLY_IN_PYTHON])
def test_a_fault_is_named(reference_data, tmp_path, name):
    effects, spoil, check, words = mishaps.WARNED[name]
    project = project_of(tmp_path, Year(reference_data, effects, spoil))
    assert words in warnings_of(project, project.run_here())[check]


@pytest.mark.parametrize("name", mishaps.MENDED)
def test_a_fault_is_mended(reference_data, tmp_path, name):
    effects, spoil, check, words = mishaps.MENDED[name]
    project = project_of(tmp_path, year := Year(reference_data, effects, spoil))
    assert words in warnings_of(project, project.run_here())[check]
    pulls, iqu, variance = solved(project, year)
    assert np.abs(pulls).max() < 4
    assert year.chi_square(iqu, variance) == pytest.approx([1, 1, 1], abs=0.2)
    assert (project.column("detectors.csv", "spikes").sum() > 0) == (check == "spikes")


def test_psi_in_degrees_is_refused(reference_data, tmp_path):
    project = project_of(tmp_path, Year(reference_data, (), "psi_in_degrees"))
    project.call("run").assert_refused("tod_1.fits", "ψ", "degrees")


@pytest.mark.parametrize("effects", [(), ("drift",)])
def test_sound_data_raise_no_warning(reference_data, tmp_path, effects):
    project = project_of(tmp_path, Year(reference_data, effects))
    assert warnings_of(project, project.run_here()) == {}


def test_the_nearest_thing_to_real_input(reference_data, tmp_path):
    year = Year(reference_data, ("glitches", "noisy_rings"))
    config = write_archive_layout(tmp_path, year.columns, year.truth, reference_data)
    project = Project(tmp_path, json.loads(json.dumps(config, default=str)) | {"output": "out"})
    warned = warnings_of(project, project.run())
    assert warned.keys() - {"chi_square_rings"} == {"ring_weights", "spikes"}
    # A ring that is named as an outlier must hold one of the few glitches that escape the cut.
    glitch = year.columns["signal"] - Year(reference_data, ("noisy_rings",)).columns["signal"]
    largest = np.abs(glitch).reshape(4, 380, -1).max(axis=2) / year.truth["sigma"][:, None]
    named = fitsio.read(str(project.out / "offsets.fits"))["OUTLIER"].reshape(4, 380)
    assert (largest[named] > 10).all() and named.sum() < 0.02 * (largest > 10).sum()
    pulls, iqu, variance = solved(project, year)
    assert np.abs(pulls).max() < 4
    assert year.power(iqu, variance).max() < 2


def test_templates_from_the_users_files(reference_data, tmp_path):
    year = Year(reference_data, ("quadrupole", "bandpass", "angles", "lag"))
    project = project_of(
        tmp_path,
        year,
        templates=[{"kind": "sky", "name": "dust", "map": "dust.fits"}, *year.templates[1:]],
        maps={"splits": ["half_ring"]},
    )
    project.configure(detectors=[d | {"frequency_ghz": 143} for d in project.config["detectors"]])
    assert warnings_of(project, project.run()) == {}
    _, iqu, variance = solved(project, year)
    assert project.column("gains.csv", "gain") == pytest.approx(year.truth["gains"], rel=1e-4)
    assert year.power(iqu, variance).max() < 2.5
    rows = project.table("templates.csv")
    assert [row["template"] for row in rows[::4]] == ["dust", "angle", "efficiency", *["lag"] * 3]
    amplitude, error = (
        project.column("templates.csv", name)[:12] for name in ("amplitude", "error")
    )
    truth = [year.truth["bandpass"], year.truth["angle_deg"], year.truth["efficiency_ratio"] - 1]
    assert np.abs((amplitude - np.ravel(truth)) / error).max() < 4
    covariance = fitsio.read(str(project.out / "template_covariance.fits"))
    assert np.sqrt(np.diag(covariance))[4:16] == pytest.approx(error)
    null = fitsio.read_header(str(project.out / "splits" / "half_ring_null.fits"), 1)
    assert [null[f"CHI2_{s}"] for s in "IQU"] == pytest.approx([1, 1, 1], abs=0.1)
    (dipole,) = project.table("solar_dipole.csv")
    for key, true in {
        "amplitude_uk": 3362.08,
        "longitude_deg": 264.021,
        "latitude_deg": 48.253,
    }.items():
        assert abs(float(dipole[key]) - true) < 4 * float(dipole[f"{key}_error"])


def test_a_timeline_template_with_fixed_gains(reference_data, tmp_path):
    year = Year(reference_data)
    lobe = 2e-5 * np.sin(3 * year.columns["phi"] + year.columns["time"] / 3e6)
    year.columns["signal"] += year.truth["gains"][:, None] * lobe
    project = project_of(tmp_path, year, calibration={"method": "none"})
    del project.config["calibration"]["tolerance"]
    for file, values in zip(
        sorted(tmp_path.glob("tod_*.fits")), np.array_split(lobe, 4), strict=True
    ):
        with fitsio.FITS(str(file), "rw") as fits:
            for name in year.truth["names"]:
                fits[name].insert_column("FSL", values)
    gains = zip(project.config["detectors"], year.truth["gains"].tolist(), strict=True)
    detectors = [detector | {"gain": gain} for detector, gain in gains]
    for given in ({"amplitude": 1}, {}):
        template = {"kind": "timeline", "name": "lobes", "column": "FSL"} | given
        outcome = project.configure(detectors=detectors, templates=[template]).run()
        assert warnings_of(project, outcome) == {}
        assert project.column("templates.csv", "amplitude") == pytest.approx(np.ones(4), abs=0.003)
        assert year.chi_square(*solved(project, year)[1:]) == pytest.approx([1, 1, 1], abs=0.1)
