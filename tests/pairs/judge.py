"""What is wrong with a row's results."""

import csv
from itertools import groupby

import fitsio
import numpy as np

from tests.pairs import optics
from tests.pairs.missions import AMPLITUDES, ANGLES_DEG, EFFICIENCIES, NSIDE


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


def figures(mission, out):
    """By name: the figures, and the range that they must all lie in."""
    sigma = column(table(out / "detectors.csv"), "sigma")
    found = {
        "sigma / truth": (sigma / mission.sigma, 0.96, 1.04),
        "chi-square / predicted": (_chi_square(mission, out), 0.8, 1.2),
    }
    if not mission.row.has("none"):
        found["gain - truth, in errors"] = _gain_misses(mission, out), -4, 4
    # Without a prior, the amplitudes' errors are stated for white noise.
    if (out / "templates.csv").exists() and (
        mission.row.has("white") or not mission.row.has("offsets")
    ):
        found["amplitude - truth, in errors"] = _amplitude_misses(mission, out), -4, 4
    if not (mission.row.has("once") or mission.row.has("none")):
        found["campaign's gains - truth, r.m.s. in errors"] = _campaign_misses(out), 0.1, 4
    return found


def false_warnings(mission, out):
    """Some rows earn a warning: the rest are false."""
    row, sky = mission.row, fitsio.read(str(out / "map.fits"), ext=1)
    unsolved = np.mean(sky["Q_STOKES"][sky["HITS"] > 0] < -1e30)
    earned = {
        "scan": row.has("precessing", "offsets") and not row.has("white"),
        "noise_model": _baselines_advised(mission, out),
        "templates": row.has("lag", "optical"),  # A lag does look like a shift along the scan.
        "unsolved": unsolved > 0.05,
    }
    checks = table(out / "checks.csv")
    warned = (check for check in checks if check["status"] == "warning")
    return [f"{c['check']}: {c['message']}" for c in warned if not earned.get(c["check"])]


def _baselines_advised(mission, out):
    """Steep drifts get past harmonics through gaps, and make the map noisier than it need be."""
    row, messages = mission.row, [check["message"] for check in table(out / "checks.csv")]
    said = any("map is noisier" in text and "baseline_s" in text for text in messages)
    return said and row.has("harmonics", "steep") and not row.has("unflagged")


def _gain_misses(mission, out):
    misses = []
    for row in table(out / "gains.csv"):
        d = mission.names.index(row["detector"])
        truth = mission.gain[d, int(row["first_ring"]) : int(row["last_ring"]) + 1].mean()
        truth *= 1 + _polarization_bias(mission, d) * mission.row.has("per_detector")
        misses.append((float(row["gain"]) - truth) / float(row["error_correlated"]))
    return np.array(misses)


def _polarization_bias(mission, d):
    """The paper's estimator fits intensity alone, so it takes this much of Q and U for gain."""
    kept = ~mission.flag[d]
    pixel, dipole = mission.pixel[kept], mission.dipole[kept]
    dipole = dipole - (np.bincount(pixel, dipole) / np.bincount(pixel).clip(1))[pixel]
    return dipole @ mission.polarized(d)[kept] / (dipole @ dipole)


def _amplitude_misses(mission, out):
    rows, truth = table(out / "templates.csv"), []
    for (name, kind), parts in groupby(rows, lambda row: (row["detector"], row["template"])):
        d, count = mission.names.index(name), len(list(parts))
        if kind in AMPLITUDES:
            truth += [mission.amplitude(kind, d)]
        elif kind == "ellipticity" and mission.row.has("bare"):
            truth += _seen_without_plate(len(mission.names))[d].tolist()
        else:
            truth += np.broadcast_to(optics.true_amplitudes(kind, d), count).tolist()
    miss = column(rows, "amplitude") - truth
    return np.where(
        (np.abs(miss) < 1e-12) | np.isnan(truth), 0, miss / column(rows, "error").clip(1e-300)
    )


def _seen_without_plate(count):
    """The ellipticities, less the part that is no different from Q and U."""
    mode = (EFFICIENCIES * np.exp(2j * np.radians(ANGLES_DEG)))[:count]
    true = np.array(optics.FAULTS["ellipticity"][:count]) @ [1, 1j]
    seen = true - mode * np.vdot(mode, true) / np.vdot(mode, mode)
    return np.column_stack([seen.real, seen.imag])


def _campaign_misses(out):
    rows = table(out / "monte_carlo" / "gains.csv")
    miss = (column(rows, "gain") - column(rows, "true_gain")) / column(rows, "error_correlated")
    return np.sqrt(np.mean(miss**2, keepdims=True))


def _chi_square(mission, out):
    """By detector: the rings' mean χ², over that of the noise that went in."""
    rings = fitsio.read(str(out / "offsets.fits"), ext=1)
    found = [np.nanmean(rings["CHI2"][rings["DETECTOR"] == name]) for name in mission.names]
    return np.array(found) / [_noise_chi_square(mission, d) for d in range(len(found))]


def _noise_chi_square(mission, d):
    """Of the noise less each ring's mean, fitted in each pixel of each ring as the sky would be."""
    kept = ~mission.flag[d]
    noise = mission.noise[d] - np.average(mission.noise[d], 1, kept, keepdims=True)
    ring = np.nonzero(kept)[0]
    cell = np.unique(ring * 12 * NSIDE**2 + mission.pixel[kept], return_inverse=True)[1]
    psi = mission.psi(d)[kept]
    basis = [1 + 0 * psi, np.cos(2 * psi), np.sin(2 * psi)]
    if mission.row.has("baselines", "bare"):
        # A baseline's samples in one pixel keep only their mean angle.
        step = (mission.time[kept] // mission.baseline_s).astype(int) * 12 * NSIDE**2
        own = np.unique(step + mission.pixel[kept], return_inverse=True)[1]
        basis = [(np.bincount(own, values) / np.bincount(own))[own] for values in basis]
    normal = np.array([[np.bincount(cell, a * b) for a in basis] for b in basis]).T
    sums = np.array([np.bincount(cell, a * noise[kept]) for a in basis]).T
    sizes, axes = np.linalg.eigh(normal)
    # The rings keep Q and U apart where the angles have this variance.
    seen = sizes > (1e-6 if mission.row.has("baselines") else 0.005) * normal[:, :1, 0]
    squares = np.einsum("cij,ci->cj", axes, sums)[seen] ** 2 / sizes[seen]
    return squares.sum() / (seen.sum() - len(noise))
