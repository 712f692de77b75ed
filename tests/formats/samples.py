"""Tiny timeline files, and a reading of any files that tests can compare."""

import numpy as np

from polkapix.config.inputs import TimelineFiles
from polkapix.loading.configuration import parse_config
from polkapix.planning.run import Run
from polkapix.readers.read import check_sources, read_timeline
from polkapix.sphere.ephemeris import l2_orbit, seconds_since_j2000
from tests.formats.rewrite import Hdu, save

NAMES = ("143-1a", "100")
ORIGIN_MJD = 55056.0
ROWS = 200
STEP_S = 60.0
RING_ROWS = 30


def tables(index):
    """The HDUs of a file. Rings cross files, skip numbers and start with a repointing."""
    rng = np.random.default_rng(index)
    row = index * ROWS + np.arange(ROWS)
    ring = np.where(row % RING_ROWS < 2, -1, 2 * (row // RING_ROWS))
    clock = {"MJDREF": ORIGIN_MJD, "TIMESYS": "TDB"}
    hdus = {"TIME": Hdu({"TIME": row * STEP_S, "RING": ring}, {"TIME": "s"}, clock)}
    for name in NAMES:
        columns = {
            "SIGNAL": rng.normal(size=ROWS),
            "THETA": rng.uniform(0, np.pi, ROWS),
            "PHI": rng.uniform(-np.pi, 2 * np.pi, ROWS),
            "PSI": rng.uniform(-np.pi, np.pi, ROWS),
        }
        hdus[name] = Hdu(
            {key: values.astype(np.float32) for key, values in columns.items()}
            | {"FLAG": (rng.random(ROWS) < 0.1).astype(np.uint8)},
            {"SIGNAL": "K_CMB", "THETA": "rad", "PHI": "rad", "PSI": "rad"},
            {"COORDSYS": "ECLIPTIC", "POLCCONV": "COSMO"},
        )
    time = (index * ROWS + np.arange(0, ROWS + 1, 10)) * STEP_S
    vx, vy, vz = l2_orbit(time + seconds_since_j2000(ORIGIN_MJD))[1].T.copy()
    hdus["VELOCITY"] = Hdu(
        {"TIME": time, "VX": vx, "VY": vy, "VZ": vz},
        {"TIME": "s", "VX": "km/s", "VY": "km/s", "VZ": "km/s"},
        {"COORDSYS": "ECLIPTIC"},
    )
    return hdus


def write_folder(folder, change=None):
    """Three files, of which `change` alters the second."""
    for index in range(3):
        hdus = tables(index)
        if change and index == 1:
            change(hdus)
        save(folder / f"tod_{index}.fits", hdus)
    return {"files": str(folder / "tod_*.fits")}


def check(settings, names=NAMES):
    return check_sources(TimelineFiles(**settings), dict.fromkeys(names))


def planned(timelines, detectors=None, **more):
    """The run as `polkapix check` sees it."""
    return Run(parse_config({"timelines": timelines, "detectors": detectors} | more))


def file_warnings(*arguments, **more):
    return [w for source in planned(*arguments, **more).inputs.sources for w in source.warnings]


def usable_samples(settings, name, angle=None):
    """What a ring-maker would use, with the velocity at each sample in the pointing's frame."""
    files = TimelineFiles(**settings)
    parts = []
    for summary in check_sources(files, {name: angle}):
        for chunk in read_timeline(files, summary.source, name, angle):
            table = chunk.velocity.between(chunk.time[0], chunk.time[-1], chunk.frame)
            km_s = np.column_stack([np.interp(chunk.time, table.time, v) for v in table.km_s.T])
            good = (chunk.ring >= 0) & ~chunk.flag & np.isfinite(chunk.signal)
            keys = ("time", "ring", "signal", "theta", "phi", "psi")
            parts.append({key: getattr(chunk, key)[good] for key in keys} | {"km_s": km_s[good]})
    joined = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    return joined | {"frame": chunk.frame}


def assert_same_samples(found, expected):
    assert found["frame"] == expected["frame"]
    np.testing.assert_array_equal(found["ring"], expected["ring"])
    np.testing.assert_array_equal(found["signal"], expected["signal"])
    for key, tolerance in (("time", 1e-5), ("theta", 1e-12), ("km_s", 1e-9)):
        np.testing.assert_allclose(found[key], expected[key], rtol=0, atol=tolerance)
    for key, turns in (("phi", 1), ("psi", 2)):
        assert np.abs(np.exp(1j * turns * (found[key] - expected[key])) - 1).max() < 1e-12
