"""The templates nonlinearity, zodiacal and plate, on samples that polkapix did not make."""

from dataclasses import replace

import numpy as np
import pytest

import polkapix
import polkapix.sphere.zodiacal
from polkapix.fit.iteration import Solution
from polkapix.formats.archive import load, save
from polkapix.model.views import RingView
from polkapix.sphere.ephemeris import l2_orbit
from tests.flight_year import failed
from tests.numerics import optical
from tests.numerics.optical import BENDS, GAINS, PLATE, SAMPLES, SIGMA, rings_of, timelines

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ALL = ("nonlinearity", "zodiacal", "plate")


def pulls(fitted, truth):
    return (fitted.amplitude - truth) / fitted.error


def gain_pulls(solution):
    return (solution.gains.value[:, 0] - GAINS) / solution.gains.error[:, 0]


def map_chi_square(rings, solution):
    sky = polkapix.project(rings, solution)
    miss = (sky.iqu - optical.SKY)[1:]
    return np.mean(miss**2 / sky.variance[1:], where=sky.solved[1:])


def test_a_plates_signal_goes_before_the_cuts_and_the_noise():
    rings = rings_of(timelines(["plate"]), plate=True)
    solution = polkapix.calibrate(rings, templates=["plate"])
    assert not failed(solution)
    assert solution.gains.sigma == pytest.approx(SIGMA * GAINS, rel=0.08)
    assert np.abs(gain_pulls(solution)).max() < 4
    assert np.abs(pulls(solution.templates["plate"], PLATE[4] * 2)).max() < 4
    others = solution.templates["plate by ring"]
    assert others.template.part_names[2:4] == ["cos 2h", "sin 2h"]
    assert np.abs(pulls(others, [*PLATE[1], *PLATE[2], 0, 0])).max() < 5
    assert map_chi_square(rings, solution) < 1.5


def test_faults_under_a_plates_signal_are_cut():
    def spoil(d, signal):
        if d == 0:
            signal[[1195, 5000]] += 1e-3
            signal[7777] = -1.6375e30
            signal[10 * SAMPLES + 300 : 10 * SAMPLES + 500] = 0
            signal[12 * SAMPLES + 400 : 13 * SAMPLES] += 2e-3

    rings = rings_of(timelines(["plate"], spoil=spoil), plate=True)
    table = rings[0].table
    assert [table[name].sum() for name in ("spikes", "frozen", "jumps")] == [3, 200, 1]
    assert table["plate"][:, 1] == pytest.approx(np.tile(PLATE[2], (24, 1)) * GAINS[0], abs=2e-6)


def test_a_plates_signal_that_is_left_in_is_named():
    made = timelines()
    faint = [replace(t, signal=t.signal + 1e-5 * np.cos(2 * t.plate)) for t in made]
    assert not failed(polkapix.calibrate(rings_of(made)))
    found = failed(polkapix.calibrate(rings_of(faint)))
    assert list(found) == ["plate"] and "2 times the plate's angle" in found["plate"]
    with pytest.raises(polkapix.PolkapixError, match="kind: plate"):
        polkapix.calibrate(rings_of(timelines(["plate"])))
    assert list(failed(polkapix.calibrate(rings_of(timelines(["plate"]), plate=True)))) == ["plate"]


def test_what_a_plate_needs_is_named():
    (made, *_), detector = timelines(), polkapix.Detector("d")
    for timeline, plate, words in (
        (replace(made, plate=None), True, "needs the plate's angle"),
        (replace(made, plate=1e-3 * optical.TIME), True, "too few to fit"),
        (made, {"harmonics": [0]}, "numbers from 1 to 8"),
        (made, {"nodes": 3}, "harmonics or window_s"),
    ):
        with pytest.raises(polkapix.PolkapixError, match=words):
            polkapix.make_rings(timeline, detector, 4, plate=plate)
    rings = rings_of(timelines())
    for template, words in (("plate", "plate=True"), ({"kind": "plate", "window_s": 9}, "samples")):
        with pytest.raises(polkapix.PolkapixError, match=words):
            polkapix.calibrate(rings, templates=[template])


def test_a_ring_that_chunks_cut_loses_only_its_scraps():
    (made, *_), detector = timelines(["plate"]), polkapix.Detector("d")
    chunks = made[: SAMPLES + 400], made[SAMPLES + 400 : 3 * SAMPLES + 20], made[3 * SAMPLES + 20 :]
    table = polkapix.make_rings(chunks, detector, 4, plate=True).table
    assert list(table["hits"][:5]) == [SAMPLES] * 3 + [SAMPLES - 20, SAMPLES]
    assert np.sqrt(table["scatter"][:, 0]).max() < 1.3 * SIGMA * GAINS[0]


def test_a_bend_comes_back_and_is_named_if_it_is_left_out():
    rings = rings_of(timelines(["nonlinearity"]))
    solution = polkapix.calibrate(rings, templates=["nonlinearity"])
    assert not failed(solution)
    assert np.abs(pulls(solution.templates["nonlinearity"], BENDS[:, None])).max() < 4
    assert np.abs(gain_pulls(solution)).max() < 4
    assert list(failed(polkapix.calibrate(rings))) == ["nonlinearity"]


def test_a_bend_about_the_mean_needs_no_true_zero():
    made = timelines(["nonlinearity"])
    rings = rings_of([replace(t, signal=t.signal - 50) for t in made])
    solution = polkapix.calibrate(rings, templates=[{"kind": "nonlinearity", "about": "mean"}])
    slopes = GAINS * (1 + 2 * BENDS * optical.LEVEL.mean())
    assert np.abs((solution.gains.value[:, 0] - slopes) / solution.gains.error[:, 0]).max() < 4
    assert np.abs(pulls(solution.templates["nonlinearity"], BENDS[:, None])).max() < 4
    with pytest.raises(polkapix.PolkapixError, match="about: mean"):
        polkapix.calibrate(rings, templates=["nonlinearity"])


@pytest.mark.parametrize("origin_s", [optical.EQUINOX_S, 0])
def test_the_zodiacal_columns_are_zodipys_whatever_the_times_origin(origin_s, tmp_path):
    rings = rings_of(timelines(["zodiacal"], origin_s=origin_s))
    solution = polkapix.calibrate(rings, templates=["zodiacal"])
    save(tmp_path / "solution", Solution(*list(vars(solution).values())[:10]))
    fitted = load(tmp_path / "solution", Solution).templates["zodiacal"]
    light, levels = optical.zodiacal()
    exact = rings_of([replace(timelines()[0], signal=light)], cut_spikes=False)[0]
    view = RingView(exact, np.arange(len(exact)))
    found = levels @ fitted.template.columns(solution.ring_list, None, fitted.learnt)(view)
    wanted = view.signal + exact.table["level"][view.ring_row]
    assert np.std(found / wanted) < 0.02 and np.mean(found / wanted) == pytest.approx(1, abs=0.01)
    assert np.abs(pulls(fitted, levels)).max() < 4


def test_a_season_that_the_files_do_not_tell_is_refused(monkeypatch):
    rings = rings_of(timelines(velocity=np.zeros(3)))
    with pytest.raises(polkapix.PolkapixError, match=r"no orbital velocity.*observer: dates"):
        polkapix.calibrate(rings, method="none", templates=["zodiacal"])
    rings = rings_of(timelines(velocity=l2_orbit(24 * optical.TIME[::SAMPLES])[1][optical.RING]))
    with pytest.raises(polkapix.PolkapixError, match="does not follow the Earth's orbit"):
        polkapix.calibrate(rings, method="none", templates=["zodiacal"])
    monkeypatch.setattr(polkapix.sphere.zodiacal, "find_spec", lambda name: None)
    with pytest.raises(polkapix.PolkapixError, match=r"polkapix\[zodiacal\]"):
        polkapix.calibrate(rings, templates=["zodiacal"])


@pytest.mark.slow
def test_the_errors_are_the_scatter():
    found = []
    for seed in range(100):
        solution = polkapix.calibrate(rings_of(timelines(ALL, seed), plate=True), templates=ALL)
        found.append(np.dstack([[f.amplitude, f.error] for f in solution.templates.values()]))
    amplitude, error = np.moveaxis(found, 1, 0)
    ratio = amplitude.std(axis=0, ddof=1) / error.mean(axis=0)
    assert ratio == pytest.approx(np.ones(ratio.shape), abs=0.25)
