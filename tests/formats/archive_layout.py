"""The reference year of flight.py, laid out as the Planck Legacy Archive's HFI timelines are."""

import healpy as hp
import numpy as np

from tests.formats.rewrite import Hdu, save

START_MJD, OBT_ORIGIN_MJD = 55056, 36204
UNSTABLE_BIT, BRIGHT_SKY_BIT = 0, 4
REPOINTING_SAMPLES = 20
# Not a divisor of the count of rings, so that rings cross the files' ends.
FILES = 7


def write_archive_layout(folder, columns, truth, reference_data):
    """Write what `flight.simulate` returned, and return the whole configuration that reads it."""
    rows, unstable, time = _with_repointing(columns["time"], columns["ring"])
    obt = np.round((time + (START_MJD - OBT_ORIGIN_MJD) * 86400) * 2.0**16)
    bright = (rows % 5 == 0).astype(np.uint8) << BRIGHT_SKY_BIT
    shared = unstable.astype(np.uint8) << UNSTABLE_BIT | bright
    theta, phi, turn = _to_ecliptic(columns["theta"], columns["phi"])
    header = {"TIMEZERO": "1958-01-01z00:00"}
    for day, part in enumerate(np.array_split(np.arange(rows.size), FILES), 91):
        clock, own = Hdu({"OBT": obt[part], "FLAG": shared[part]}, header=header), rows[part]
        signals, pointings = {"OBT": clock}, {"OBT": clock}
        for name, signal, psi in zip(
            truth["names"], columns["signal"], columns["psi"], strict=True
        ):
            # Nothing but the shared flag tells that a repointing's samples are worthless.
            recorded = np.where(unstable[part], 0.1, signal[own]).astype(np.float32)
            signals[name] = Hdu({"SIGNAL": recorded, "FLAG": bright[part]}, {"SIGNAL": "Kcmb"})
            pointings[name] = Hdu({"THETA": theta[own], "PHI": phi[own], "PSI": (psi + turn)[own]})
        save(folder / f"HFI_TOI_143-SCI_R2.00_OD{day:04d}.fits", signals)
        save(folder / f"HFI_TOI_143-PTG_R2.01_OD{day:04d}.fits", pointings)
    return {
        "output": str(folder / "out"),
        "detectors": [
            {"name": name, "efficiency": float(efficiency)}
            for name, efficiency in zip(truth["names"], truth["efficiency"], strict=True)
        ],
        "timelines": {
            "format": "planck-hfi",
            "files": str(folder / "*-SCI_*.fits"),
            "pointing_files": str(folder / "*-PTG_*.fits"),
            "frame": "ecliptic",
            "psi_includes_angle": True,
            "flag_bits": [0],
            "shared_flag_bits": [UNSTABLE_BIT],
            "ring_flag_bits": [UNSTABLE_BIT],
            "velocity_table": str(reference_data / "planck" / "orbit.csv"),
        },
        "rings": {"nside": 32},
    }


def _with_repointing(time, ring):
    """For each sample to write: the row that it copies, whether it is unstable, and its time."""
    last = np.flatnonzero(np.diff(ring, append=-1))
    copies = np.ones(time.size, int)
    copies[last] += REPOINTING_SAMPLES
    rows = np.repeat(np.arange(time.size), copies)
    delay = np.arange(rows.size) - np.searchsorted(rows, rows)
    return rows, delay > 0, time[rows] + delay * (time[1] - time[0])


def _to_ecliptic(theta, phi):
    """The directions, and what is added to ψ."""
    matrix = hp.Rotator(coord="GE").mat
    look = hp.ang2vec(theta, phi)
    south = np.cross(np.column_stack([-np.sin(phi), np.cos(phi), 0 * phi]), look) @ matrix.T
    look = look @ matrix.T
    east = np.cross([0, 0, 1], look)
    turn = np.arctan2((south * east).sum(1), (south * np.cross(east, look)).sum(1))
    return *hp.vec2ang(look), turn
