"""Linear campaigns through the workflow."""

import fitsio
import numpy as np
import pytest

from polkapix.errors import PolkapixError
from polkapix.loading.configuration import merged, parse_config
from polkapix.montecarlo.spectra import probability_to_exceed
from polkapix.planning.plan import Plan
from polkapix.planning.plan_campaign import batches
from polkapix.studies.variations import STUDIES
from tests.workflow.project import ALWAYS, SMALL

LINEAR = {"method": "linear", "realizations": 40}


def jobs_of(**changes):
    plan = Plan(parse_config(merged(SMALL, changes)))
    return batches(plan, plan.config.monte_carlo.noise[0])


@pytest.mark.slow
def test_a_linear_campaign_and_its_products(finished):
    campaign = LINEAR | {"splits": ["odd_even"], "covariance_nside": 1, "batch_size": 21}
    maps = {"splits": ["odd_even"]}
    jobs = finished.configure(monte_carlo=campaign, maps=maps).run().jobs
    assert (jobs["linearization"], jobs["realizations"], jobs["simulated_rings"]) == (1, 2, 0)
    gain, error, true = (
        finished.column("monte_carlo/gains.csv", name) for name in ("gain", "error", "true_gain")
    )
    assert np.sqrt(np.mean(((gain - true) / error) ** 2)) == pytest.approx(1, abs=0.3)
    # The data have the campaign's noise, so their null spectra must look like its own.
    chances = finished.column("monte_carlo/null_tests.csv", "probability_to_exceed")
    assert chances.size == 6 and 0.15 < chances.mean() < 0.85
    folder = finished.out / "monte_carlo"
    assert fitsio.read(folder / "map_covariance_white.fits").shape == (36, 36)
    with fitsio.FITS(folder / "spectra_covariance_white.fits") as fits:
        assert len(fits["odd_even_null"].read()) == fits["odd_even_null_rows"].get_nrows()

    rows = [row for row in finished.table("monte_carlo/gains.csv") if row["realization"] == "21"]
    alone = campaign | {"first_index": 21, "realizations": 1, "keep_maps": True}
    jobs = finished.configure(monte_carlo=alone, maps=maps).run().jobs
    assert set(jobs) == {"realizations", "monte_carlo"} | ALWAYS
    assert finished.table("monte_carlo/gains.csv") == rows
    names = "map", "residual", "odd_even_odd", "odd_even_even", "odd_even_null"
    kept = {path.name for path in (folder / "maps" / "white").iterdir()}
    assert kept == {f"{name}_000021.fits" for name in names}


def test_jobs_are_even_and_cut_no_group():
    campaign = LINEAR | {"realizations": 5000, "first_index": 3}
    tasks = jobs_of(monte_carlo=campaign, rings={"nside": 256})
    first, last = np.array([task.settings["range"] for task in tasks]).T
    assert len(tasks) > 4 and (first[0], last[-1]) == (3, 5003)
    assert np.array_equal(first[1:], last[:-1]) and not (first[1:] % 8).any()
    assert np.ptp(last - first) <= 16


def test_the_study_of_the_iteration_runs_it_in_full():
    base = parse_config({"simulation": {}, "monte_carlo": {"method": "linear"}})
    methods = {
        name: {each.config.monte_carlo.method for each in STUDIES[name](base)}
        for name in ("iteration", "noise")
    }
    assert methods == {"iteration": {"full"}, "noise": {"linear"}}


@pytest.mark.parametrize(
    ("campaign", "words"),
    [
        ({"splits": ["half_ring"]}, "name splits of maps.splits"),
        ({"cmb_spectra": "cls.dat"}, "set cmb: vary"),
        ({"cmb": "vary", "cmb_spectra": "no_such_cls.dat"}, "cmb_spectra: no_such_cls.dat"),
        ({"cmb": "vary", "cmb_nside": 16}, "finer than rings.nside"),
        ({"cmb": "vary", "foregrounds": "dust.fits"}, "give them in simulation.sky"),
        ({"faults": ["angle"]}, r"faults\[0\]: expected keys and values"),
        ({"faults": [{"kind": "angle"}]}, "give a spread"),
        ({"faults": [{"kind": "tilt", "spread": 1}]}, "one of gain_drift, sky"),
        ({"faults": [{"kind": "angle", "spread": 1, "sigma": 1}]}, "sigma: unknown key"),
        ({"faults": [{"kind": "gain_drift", "spread": 1}]}, "share of the gain"),
        ({"faults": [{"kind": "angle", "spread": 1}] * 2}, "angle is taken"),
        ({"faults": [{"kind": "sky", "name": "co", "spread": 1}]}, "faults: .* the map of co"),
        ({"bands": [2, 10, 30]}, "17 at most"),
        ({"bands": [10, 2]}, "edges that rise"),
    ],
)
def test_what_a_campaign_cannot_do_is_refused(campaign, words):
    with pytest.raises(PolkapixError, match=words):
        jobs_of(monte_carlo=LINEAR | campaign)


def test_the_probability_to_exceed_is_uniform_and_sees_an_excess():
    draws = np.random.default_rng(1).chisquare(5, (500, 20, 6))
    chances = np.array([probability_to_exceed(each[0], each[1:])[1] for each in draws])
    assert chances.mean() == pytest.approx(0.525, abs=0.04)
    assert np.mean(chances <= 0.1) == pytest.approx(0.1, abs=0.04)
    assert probability_to_exceed(draws[0, 0] + 20, draws[0, 1:])[1] == 1 / 20
