"""Small random problems, and the paper's equations as explicit matrices. Only numpy and healpy."""

from dataclasses import dataclass

import healpy as hp
import numpy as np

import polkapix

T0, C = 2.72548, 299792.458
SOLAR = 369.816 * hp.ang2vec(264.021, 48.253, lonlat=True)
EFFICIENCIES = (0.83, 0.9, 0.0)
SIGMAS = np.array([1e-5, 2e-5, 1.5e-5])
GAINS = np.array([1.03, 0.96, 2.0])


def doppler(direction, km_s):
    beta = np.broadcast_to(km_s, direction.shape) / C
    return T0 * (np.sqrt(1 - (beta**2).sum(-1)) / (1 - (beta * direction).sum(-1)) - 1)


def timelines(seed=0, rings=8, samples=150, nside=2, noise=1.0, turning=False):
    """Unless it is `turning`, the angle is steady enough for one entry in each ring and pixel."""
    random = np.random.default_rng(seed)
    sky = random.standard_normal((3, 12 * nside**2)) * [[1e-4], [1e-5], [1e-5]]
    time = np.arange(rings * samples) * 10.0
    ring = np.repeat(np.arange(rings) * 3 + 7, samples)
    year = 2 * np.pi * time / time[-1]
    velocity = 30 * np.column_stack([np.cos(year), np.sin(year), 0 * year])
    made = []
    for efficiency, sigma, gain in zip(EFFICIENCIES, SIGMAS, GAINS, strict=True):
        theta = np.arccos(random.uniform(-1, 1, time.size))
        phi, psi = random.uniform(-np.pi, 2 * np.pi, (2, time.size))
        cell = np.arange(time.size) // samples * 12 + hp.ang2pix(1, theta, phi, nest=True)
        psi = psi if turning else psi[cell % psi.size] + 0.005 * psi
        i, q, u = sky[:, hp.ang2pix(nside, theta, phi, nest=True)]
        seen = i + efficiency * (q * np.cos(2 * psi) + u * np.sin(2 * psi))
        seen += doppler(hp.ang2vec(theta, phi), SOLAR + velocity)
        seen += np.repeat(1e-3 * random.standard_normal(rings), samples)
        signal = gain * seen + noise * sigma * random.standard_normal(time.size)
        flag = random.random(time.size) < 0.05
        made.append(
            polkapix.Timeline(
                time, ring, signal + flag, theta, phi, psi, "galactic", flag, velocity
            )
        )
    return made, sky


def detectors(gains=GAINS):
    return [
        polkapix.Detector(f"d{d}", EFFICIENCIES[d], SIGMAS[d], gains[d]) for d in range(len(gains))
    ]


def rings_of(made, nside=2, gains=GAINS):
    return [polkapix.make_rings(t, d, nside) for t, d in zip(made, detectors(gains), strict=True)]


def entries(timeline, nside):
    """Means over the good samples of each (ring, pixel), in that order."""
    good = ~timeline.flag
    direction, orbit = hp.ang2vec(timeline.theta, timeline.phi), timeline.velocity.km_s
    pixel = hp.ang2pix(nside, timeline.theta, timeline.phi, nest=True)
    keys, slot = np.unique(
        np.column_stack([timeline.ring, pixel])[good], axis=0, return_inverse=True
    )
    hits = np.bincount(slot.ravel())
    columns = {
        "signal": timeline.signal,
        "cos": np.cos(2 * timeline.psi),
        "sin": np.sin(2 * timeline.psi),
        "total": doppler(direction, SOLAR + orbit),
        "solar": doppler(direction, SOLAR),
        "orbital": doppler(direction, orbit),
    }
    means = {
        name: np.bincount(slot.ravel(), values[good]) / hits for name, values in columns.items()
    }
    means["non_stationary"] = means["total"] - means["solar"]
    return means | {"ring": keys[:, 0], "pixel": keys[:, 1], "hits": hits}


def one_hot(labels):
    return (labels[:, None] == np.unique(labels)).astype(float)


def marginalizer(pointing, weight):
    """N⁻¹Z"""
    weighted = weight[:, None] * pointing
    return np.diag(weight) - weighted @ np.linalg.solve(pointing.T @ weighted, weighted.T)


@dataclass
class Dense:
    """All detectors' entries, one row each."""

    rows: dict
    polarization_shift: int | None

    @classmethod
    def of(cls, made, nside, polarization_nside, mask=None):
        parts = [entries(timeline, nside) for timeline in made]
        rows = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        rows["detector"] = np.repeat(np.arange(len(parts)), [part["hits"].size for part in parts])
        if mask is not None:
            rows = {name: values[mask[rows["pixel"]]] for name, values in rows.items()}
        return cls(rows, polarization_nside and 2 * int(np.log2(nside // polarization_nside)))

    def __getitem__(self, name):
        return self.rows[name]

    @property
    def pointing(self):
        if self.polarization_shift is None:
            return one_hot(self["pixel"])
        coarse = one_hot(self["pixel"] >> self.polarization_shift)
        efficiency = np.array(EFFICIENCIES)[self["detector"]]
        weights = [(efficiency * self[name])[:, None] * coarse for name in ("cos", "sin")]
        return np.hstack([one_hot(self["pixel"]), *weights])

    @property
    def gamma(self):
        return one_hot(1000 * self["detector"] + self["ring"])

    def weight(self, gains):
        return self["hits"] * (gains / SIGMAS)[self["detector"]] ** 2

    def calibrated(self, gains):
        return self["signal"] / gains[self["detector"]] - self["total"]

    def offset_covariance(self, gains):
        z = marginalizer(self.pointing, self.weight(gains))
        return np.linalg.pinv(self.gamma.T @ z @ self.gamma, rcond=1e-10, hermitian=True)

    def offsets(self, gains):
        z = marginalizer(self.pointing, self.weight(gains))
        return self.offset_covariance(gains) @ self.gamma.T @ z @ self.calibrated(gains)
