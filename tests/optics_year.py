"""The reference script's continuous sky through real optics, and a run on its files."""

import csv

import fitsio
import healpy as hp
import numpy as np

from tests.flight_year import script
from tests.in_process import run_here

SIX = ("pointing", "widths", "ellipticity", "sidelobes", "zodiacal", "nonlinearity")
_TEMPLATE_OF = {"widths": "beam_width", "zodiacal": {"kind": "zodiacal", "components": ["cloud"]}}


def _rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


class OpticsRun:
    """The effects are fitted unless `fitted` lists fewer. No σ, gain or spectrum is given."""

    def __init__(self, data, folder, effects=(), seed=1, baseline_s=None, fitted=None, **changes):
        self.flight, self.out = script(data, "flight"), folder / "out"
        columns, self.truth = script(data, "optics").simulate(set(effects), bool(baseline_s), seed)
        self.flight.write(folder, columns, self.truth)
        fitted = effects if fitted is None else fitted
        timelines = {"files": str(folder / "tod_*.fits")}
        config = {
            "output": str(self.out),
            "detectors": [self._detector(d, "sidelobes" in fitted) for d in range(4)],
            "timelines": timelines | ({"hwp_angle": "HWP_ANGLE"} if baseline_s else {}),
            "rings": {"nside": 32, "subpixel": True},
            "destriping": {"baseline_s": baseline_s} if baseline_s else {},
            "templates": [_TEMPLATE_OF.get(each, each) for each in fitted if each != "sidelobes"],
        }
        self.warnings = run_here(config | changes)
        for path in folder.glob("tod_*.fits"):
            path.unlink()

    def _detector(self, d, with_moments):
        truth = self.truth
        stated = {key: float(truth[key][d]) for key in ("efficiency", "angle_deg")}
        stated |= {"name": truth["names"][d], "fwhm_arcmin": np.degrees(truth["fwhm_rad"]) * 60}
        moments = {"beam_moments": {"first": truth["beam_mean"][d].tolist()}}
        return stated | (moments if with_moments else {})

    def column(self, table, name):
        return np.array([float(row[name]) for row in _rows(self.out / table)])

    @property
    def failed(self):
        rows = _rows(self.out / "checks.csv")
        return {row["check"]: row["message"] for row in rows if row["status"] != "ok"}

    @property
    def gain_misses(self):
        return self.column("gains.csv", "gain") / self.truth["gains"] - 1

    @property
    def gain_errors(self):
        return self.column("gains.csv", "error") / self.truth["gains"]

    @property
    def sigma_ratios(self):
        return self.column("detectors.csv", "sigma") / self.truth["sigma"]

    def power(self, low, high):
        """In TT, EE and BB, over the white noise's."""
        sky = fitsio.read(str(self.out / "map.fits"), ext=1)
        maps = (
            [sky[name.format(s)].ravel() for s in "IQU"] for name in ("{}_STOKES", "{0}{0}_COV")
        )
        iqu, variance = (hp.reorder(np.array(each, float), n2r=True) for each in maps)
        return self.flight.excess_power(iqu, variance, self.truth, (low, high))

    def amplitudes(self, template):
        """The values and their errors, each by detector and part."""
        rows = [row for row in _rows(self.out / "templates.csv") if row["template"] == template]
        found = np.array([[float(row[key]) for row in rows] for key in ("amplitude", "error")])
        return found.reshape(2, 4, -1)

    def pulls(self, template):
        value, error = self.amplitudes(template)
        return (value - self.true_amplitudes[template]) / error

    @property
    def true_amplitudes(self):
        truth = self.truth
        stretch = 100 * np.log(truth["axis_ratio"]) * np.exp(2j * truth["axis_rad"])
        return {
            "pointing": 3600 * np.degrees(np.c_[truth["along_rad"], truth["across_rad"]]),
            "beam_width": 100 * (truth["width_ratio"][:, None] - 1),
            "ellipticity": np.c_[stretch.real, stretch.imag],
            "nonlinearity": truth["bend_per_k"][:, None],
            "zodiacal": truth["zodiacal_k"][:, None],
        }
