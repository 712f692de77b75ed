"""Campaigns that vary the sky and the instrument, from a configuration to their tables."""

import healpy as hp
import numpy as np
import pytest
from scipy.stats import kstest

from tests.in_process import run_here
from tests.pairs.choices import Row
from tests.pairs.judge import table
from tests.pairs.missions import Mission, drawn_noise
from tests.workflow.project import DETECTORS, Project

pytestmark = pytest.mark.slow
NSIDE = 16
LINEAR = {"method": "linear", "realizations": 8, "budget_realizations": 8}


def project_of(folder, simulation=None, **changes):
    scan = {"scan": {"ring_step": 100, "sample_rate_hz": 2.0103}}
    # A campaign weights by the true σ, and the leak from I into Q and U depends on the weights.
    changes |= {"rings": {"nside": NSIDE}, "detectors": [d | {"sigma": 2e-5} for d in DETECTORS]}
    return Project(folder, simulation=scan | (simulation or {}), **changes)


def spectrum(project, name, column, **chosen):
    """From ℓ = 2."""
    rows = project.table(f"monte_carlo/{name}.csv")
    rows = [row for row in rows if chosen.items() <= row.items() and float(row["ell"]) >= 2]
    return np.array([float(row[column]) for row in rows])


def test_the_cmb_comes_through_and_a_shared_angle_turns_e_into_b(tmp_path):
    fault = {"kind": "angle", "mean": 3}
    campaign = LINEAR | {"cmb": "vary", "faults": [fault], "keep_maps": True}
    project = project_of(tmp_path, {"sky": {"galaxy": False}}, monte_carlo=campaign)
    project.run_here()
    for name in ("TT", "EE", "BB"):
        transfer = spectrum(project, "transfer", "transfer", spectrum=name)
        assert transfer.size == 2 * NSIDE - 1
        assert transfer == pytest.approx(1, abs=0.02)

    kept = sorted(project.out.glob("monte_carlo/maps/*/cmb_*.fits"))
    skies = (hp.read_map(path, field=(0, 1, 2)) for path in kept)
    given = np.mean([hp.anafast(sky, lmax=2 * NSIDE, iter=0)[1, 2:] for sky in skies], axis=0)
    added = spectrum(project, "budget", "BB_mean", source="angle", case="unfitted")
    assert len(kept) == 8
    assert added / given == pytest.approx(np.sin(np.radians(6)) ** 2, rel=0.05)
    report = (project.out / "report.html").read_text()
    assert "The transfer function" in report and "The budget" in report


def test_a_lags_budget_is_what_simulated_timelines_leave(tmp_path):
    fraction, seconds = 0.01, 1.5
    fault = {"kind": "lag", "time_constants_s": [seconds], "mean": fraction}
    sound = project_of(tmp_path / "sound", monte_carlo=LINEAR | {"faults": [fault]})
    lag = {"lag": [{"fraction": fraction, "time_constant_s": seconds}]}
    late = project_of(tmp_path / "late", {"focal_plane": {d["name"]: lag for d in DETECTORS}})
    sound.run_here(), late.run_here()
    left = hp.reorder(late.map()[0] - sound.map()[0], n2r=True)
    left[0] -= left[0].mean()
    wanted = hp.anafast(left, lmax=2 * NSIDE, iter=0)[:3, 2:].sum(axis=1)
    unfitted, fitted = (
        [
            spectrum(sound, "budget", f"{name}_mean", source="lag", case=case).sum()
            for name in ("TT", "EE", "BB")
        ]
        for case in ("unfitted", "fitted")
    )
    assert unfitted / wanted == pytest.approx(1, abs=0.1)
    assert fitted[0] < 0.01 * unfitted[0]


@pytest.mark.thorough
def test_sound_data_give_uniform_probabilities_in_every_null_test(tmp_path):
    """The timelines are not polkapix's, and each detector's 1/f noise is its own."""
    splits, realizations, chances = ["half_ring", "odd_even"], 24, {}
    random, shapes = np.random.default_rng(0), [(1, 0.03), (1.5, 0.06), (0.8, 0.1), (1.2, 0.02)]
    mission = Mission(Row(["gentle"]))
    for seed in range(40):
        mission.noise = [drawn_noise(random, mission.time.shape, *shape) for shape in shapes]
        (folder := tmp_path / str(seed)).mkdir()
        mission.write(folder)
        campaign = {"method": "linear", "realizations": realizations, "seed": seed}
        campaign |= {"noise": "measured", "splits": splits}
        changes = {"maps": {"splits": splits}, "monte_carlo": campaign}
        run_here(mission.configuration(folder) | changes)
        (folder / "tod.fits").unlink()
        for row in table(folder / "out" / "monte_carlo" / "null_tests.csv"):
            # Each is a whole number of steps, which this spreads evenly.
            chance = float(row["probability_to_exceed"]) - random.random() / (realizations + 1)
            chances.setdefault((row["split"], row["spectrum"]), []).append(chance)
    found = {test: kstest(own, "uniform").pvalue for test, own in chances.items()}
    assert len(found) == 12 and min(found.values()) > 0.01 / len(found), found
