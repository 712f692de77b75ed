"""A row's timelines, truth and configuration. Nothing here comes from polkapix."""

from functools import cache
from zlib import crc32

import fitsio
import healpy as hp
import numpy as np
from scipy import fft, signal

from tests.pairs import optics

NSIDE, RATE_HZ, SIGMA_K, YEAR_S = 16, 2.0103, 20e-6, 365.25 * 86400
SAMPLES, STEPS = 192 * 1440, 4
T_CMB, LIGHT_KM_S = 2.72548, 299792.458
SUN = {"speed_km_s": 369.816, "longitude_deg": 264.021, "latitude_deg": 48.253}
# Each is a spectrum 1 + (f_knee / f)^alpha.
SPECTRA = {
    "white": {"alpha": 0},
    "gentle": {"alpha": 1, "f_knee": 0.03, "form": "additive"},
    "steep": {"alpha": 2, "f_knee": 0.1, "form": "additive"},
}
NAMES, ANGLES_DEG = ["1a", "1b", "2a", "2b"], [0, 90, 45, 135]
EFFICIENCIES, GAINS, LOUDNESS = [0.85, 0.9, 0.8, 0.95], [1.02, 0.97, 1.3, 0.8], [1, 1.2, 0.9, 1.1]
PLATE_HZ, LAG_S = 7.3 / 60, 1.5
# By detector. Those that only compare detectors sum to 0 over the first two, and over all.
AMPLITUDES = {
    "sky": [0.02, -0.02, 0.01, -0.01],
    "angle": [1.0, -1.0, -0.5, 0.5],
    "efficiency": [0.03, -0.03, 0.02, -0.02],
    "lag": [0.02, 0.01, 0.03, 0.015],
    "timeline": [1e-5, -2e-5, 5e-6, 1.5e-5],
}


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def turned(first, second, angle):
    return np.cos(angle)[..., None] * first + np.sin(angle)[..., None] * second


def orbit_km_s(time):
    return 29.8 * turned(np.array([0, 1.0, 0]), np.array([-1.0, 0, 0]), 2 * np.pi * time / YEAR_S)


@cache
def scan(kind, along=0.0, aside_rad=0.0):
    """By ring and sample, in ecliptic axes: time, θ, φ, the bearing and the dipole. One year.

    The dipole is seen so far along the scan, and to its side, from the stated direction.
    """
    rings = 192 if kind == "circles" else 48
    start = (np.arange(rings) + 0.5)[:, None] * YEAR_S / rings
    time = start + np.arange(SAMPLES // rings) / RATE_HZ
    pole = np.array([0, 0, 1.0])
    if kind == "circles":
        when, wobble, tilt, opening, spin = start + 0 * time, YEAR_S / 2, 7.5, 85, 60
    else:
        when, wobble, tilt, opening, spin = time, 1154.09, 45, 50, 120
    away = np.cross(orbit_km_s(when), pole) / 29.8
    aside = turned(np.cross(pole, away), pole, 2 * np.pi * when / wobble)
    axis = turned(away, aside, np.radians(tilt))
    across = unit(np.cross(pole, axis))
    around = turned(across, np.cross(axis, across), 2 * np.pi * time / spin)
    look = turned(axis, around, np.radians(opening))
    east, motion = unit(np.cross(pole, look)), np.cross(axis, look)
    bearing = np.arctan2((motion * east).sum(-1), (motion * np.cross(east, look)).sum(-1))
    towards = hp.ang2vec(SUN["longitude_deg"], SUN["latitude_deg"], lonlat=True)
    sun = SUN["speed_km_s"] * hp.Rotator(coord="GE")(towards)
    beta = (sun + orbit_km_s(time)) / LIGHT_KM_S
    seen = unit(look + along * unit(motion) + aside_rad * np.cross(look, unit(motion)))
    dipole = T_CMB * (np.sqrt(1 - (beta**2).sum(-1)) / (1 - (beta * seen).sum(-1)) - 1)
    theta, phi = (angle.reshape(time.shape) for angle in hp.vec2ang(look))
    return time, theta, phi, bearing, dipole


@cache
def sky():
    """The whole sky and its dust, as NESTED I, Q and U. Both are constant in each pixel."""
    rng, pixels = np.random.default_rng(0), np.arange(12 * NSIDE**2)
    look = np.array(hp.pix2vec(NSIDE, pixels, nest=True))
    height = hp.Rotator(coord="EG")(look)[2]
    bright = 8e-4 * np.exp(-np.abs(height) / 0.08 + 0.5 * rng.standard_normal(pixels.size))
    dust = bright * np.vstack([np.ones(pixels.size), 0.08 * rng.standard_normal((2, pixels.size))])
    cmb = rng.standard_normal((3, pixels.size)) * [[5e-5], [1e-6], [1e-6]]
    return cmb + dust, dust


def drawn_noise(rng, shape, alpha, f_knee=0.0, **_):
    """For a white noise of 1. Rings are days apart, so each is cut from a longer draw."""
    length = 8 * shape[1]
    frequency = fft.rfftfreq(length, 1 / RATE_HZ).clip(RATE_HZ / length)
    size = np.sqrt(1 + (f_knee / frequency) ** alpha) if alpha else 1
    return fft.irfft(fft.rfft(rng.standard_normal((shape[0], length))) * size)[:, : shape[1]]


def drawn_flags(rng, kind, time):
    if kind == "random":
        # Runs of 1 to 8 samples, a tenth of all.
        run = np.cumsum(rng.random(time.size) < 0.25)
        return (rng.random(time.size) < 0.1)[run].reshape(time.shape)
    return (time % 47 < 47 / 3) & (kind == "regular")


def lagged(values):
    """Through the time constant, for a signal that is linear between its samples."""
    kept = np.exp(-1 / (RATE_HZ * LAG_S))
    mean = (1 - kept) * RATE_HZ * LAG_S
    filter_ = [1 - mean, mean - kept], [1, -kept]
    return signal.lfilter(*filter_, values, zi=signal.lfilter_zi(*filter_) * values[:, :1])[0]


class Mission:
    """Lists are by detector, and their arrays by ring and sample. Noise is in units of σ."""

    def __init__(self, row, seed=0):
        self.row, rng = row, np.random.default_rng([crc32(row.name.encode()), seed])
        self.names = NAMES[: {"one": 1, "two": 2, "four": 4}[row["detectors"]]]
        self.baseline_s = 2 if row.has("steep") else 4
        self.time, self.theta, self.phi, self.bearing, self.dipole = scan(row["scan"])
        self.pixel = hp.ang2pix(NSIDE, self.theta, self.phi, nest=True)
        self.plate = 2 * np.pi * PLATE_HZ * self.time % (2 * np.pi)
        self.column = np.sin(2 * np.pi * self.time / 171) + np.cos(self.phi) * np.sin(
            self.time / 53
        )
        own, shape = range(len(self.names)), self.time.shape
        self.noise = [drawn_noise(rng, shape, **SPECTRA[row["noise"]]) for _ in own]
        self.flag = [drawn_flags(rng, row["flags"], self.time) for _ in own]
        self.offset = 1e-3 * rng.standard_normal((len(own), shape[0], 1))
        drift = 3e-3 * rng.standard_normal((len(own), STEPS)) * row.has("steps")
        self.gain = np.array(GAINS)[own, None] * (1 + np.repeat(drift, shape[0] // STEPS, axis=1))
        self.sigma = SIGMA_K * np.array(LOUDNESS)[own] * np.array(GAINS)[own]

    def amplitude(self, kind, d):
        return AMPLITUDES[kind][d] * self.row.has(kind)

    def psi(self, d):
        """The angle that the sky sees, but for any error in it."""
        angle = np.radians(ANGLES_DEG[d])
        return self.bearing + angle + 2 * (self.plate - angle) * self.row.has("plate")

    def stokes(self, d):
        """I, Q and U at each sample, with the detector's own share of the dust."""
        if self.row.has("pixelated"):
            whole, dust = sky()
            return (whole + self.amplitude("sky", d) * dust)[:, self.pixel]
        path = self.theta, self.phi, self.bearing
        return optics.stokes(path, self.amplitude("sky", d), *self.beam(d))

    def beam(self, d):
        """Its shift, its width and its stretch. A lone detector has no others to differ from."""
        faulty, compared = self.row.has("optical"), not self.row.has("one")
        shift, width, stretch = (np.array(optics.FAULTS[kind][d]) for kind in optics.BEAM_KINDS)
        return shift * faulty * compared, width * faulty * compared, stretch * faulty

    def polarized(self, d):
        _, q, u = self.stokes(d)
        psi = self.psi(d) + np.radians(self.amplitude("angle", d))
        efficiency = EFFICIENCIES[d] * (1 + self.amplitude("efficiency", d))
        return efficiency * (q * np.cos(2 * psi) + u * np.sin(2 * psi))

    def signal(self, d):
        dipole = scan(self.row["scan"], *np.radians(self.beam(d)[0] / 3600))[-1]
        seen = self.stokes(d)[0] + self.polarized(d) + dipole
        seen += self.amplitude("lag", d) * (lagged(seen) - seen)
        seen += self.amplitude("timeline", d) * self.column + self.offset[d]
        if self.row.has("optical"):
            seen += optics.plate_signal(self.plate) * self.row.has("plate")
            seen += optics.FAULTS["nonlinearity"][d] * seen**2
        values = self.gain[d][:, None] * seen + self.sigma[d] * self.noise[d]
        return np.where(self.flag[d], 1.0, values)

    def write(self, folder):
        ring = np.arange(len(self.time))[:, None] + 0 * self.pixel
        clock = {"MJDREF": 60000.0, "TIMESYS": "TDB"}
        days = np.arange(-2, 369) * 86400.0
        with fitsio.FITS(str(folder / "tod.fits"), "rw") as fits:

            def add(name, header, **columns):
                flat = {key: np.ravel(values) for key, values in columns.items()}
                units = ["K_CMB" if key == "SIGNAL" else "" for key in flat]
                fits.write(flat, extname=name, header=header, units=units)

            shared = {"ROTOR": self.plate} if self.row.has("plate") else {}
            shared |= {"PICKUP": self.column} if self.row.has("timeline") else {}
            add("TIME", clock, TIME=self.time, RING=ring, **shared)
            for d, name in enumerate(self.names):
                psi = self.bearing + np.radians(ANGLES_DEG[d])
                own = {"SIGNAL": self.signal(d), "FLAG": self.flag[d].astype(np.uint8)}
                header = {"COORDSYS": "ECLIPTIC", "POLCCONV": "COSMO"}
                add(name, header, THETA=self.theta, PHI=self.phi, PSI=psi, **own)
            velocity = dict(zip(["VX", "VY", "VZ"], orbit_km_s(days).T, strict=True))
            add("VELOCITY", clock | {"COORDSYS": "ECLIPTIC"}, TIME=days, **velocity)
        dust = sky()[1] if self.row.has("pixelated") else optics.dust_map(NSIDE)
        hp.write_map(
            folder / "dust.fits", dust, nest=True, coord="E", dtype=float, column_units="K_CMB"
        )

    def configuration(self, folder):
        """It gives no σ and no spectrum, and a gain only if none is fitted."""
        row, half, smooth = self.row, len(self.names) // 2, not self.row.has("pixelated")
        detectors = [
            {"name": name, "efficiency": EFFICIENCIES[d]}
            | ({"angle_deg": ANGLES_DEG[d]} if row.has("plate") or smooth else {})
            | ({"fwhm_arcmin": optics.FWHM_ARCMIN} if smooth else {})
            | ({"gain": GAINS[d]} if row.has("none") else {})
            for d, name in enumerate(self.names)
        ]
        terms = {
            "offsets": {},
            "harmonics": {"noise": "measured"},
            "baselines": {"baseline_s": self.baseline_s},
        }
        template = {"kind": row["templates"]} | {
            "sky": {"map": str(folder / "dust.fits")},
            "lag": {"time_constants_s": [LAG_S]},
            "timeline": {"column": "PICKUP"},
        }.get(row["templates"], {})
        split = {"kind": row["splits"], "offsets": "own"}
        if row.has("detector_sets"):
            split["sets"] = {"first": self.names[:half], "second": self.names[half:]}
        method, _, varied = row["campaign"].partition("_")
        campaign = {
            "method": method,
            "realizations": 8 if method == "linear" else 2,
            "noise": "measured",
            "splits": [] if row.has("whole") else [row["splits"]],
        }
        if varied:
            fault = {"kind": "angle", "spread": 0.1}
            campaign |= {"cmb": "vary", "foregrounds": str(folder / "dust.fits")}
            campaign |= {"faults": [] if row.has("one") else [fault], "budget_realizations": 0}
        templates = [] if row.has("plain") else [template]
        if row.has("optical"):
            templates += optics.BEAM_KINDS[2 * row.has("one") :]
            templates += ["nonlinearity"] + ["plate"] * row.has("plate")
            # A lone detector's Q and U take up what changes between two visits.
            templates += ["zodiacal"] * (not row.has("circles", "bare", "one"))
        if row.is_refused:
            campaign["noise"] = SPECTRA[row["noise"]]
        plate = {"hwp_angle": "ROTOR"} if row.has("plate") else {}
        return {
            "output": str(folder / "out"),
            "detectors": detectors,
            "timelines": {"files": str(folder / "tod.fits")} | plate,
            "solar_dipole": SUN,
            "rings": {"nside": NSIDE, "frame": "ecliptic"} | ({"subpixel": True} if smooth else {}),
            "destriping": terms[row["terms"]],
            "calibration": {
                "method": row["calibration"],
                "gain_steps": STEPS if row.has("steps") else 1,
            },
            "templates": templates,
            "maps": {"splits": [] if row.has("whole") else [split]},
            "monte_carlo": {} if row.has("once") else campaign,
        }
