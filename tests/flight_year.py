"""The reference scripts' year of flight data, through the Python interface."""

import importlib
import sys
import warnings
from functools import cache

import healpy as hp
import numpy as np

import polkapix


@cache
def script(reference_data, name):
    """`flight` or `mishaps`, which lie beside the reference data."""
    sys.path.insert(0, str(reference_data.parent))
    try:
        return importlib.import_module(name)
    finally:
        del sys.path[0]


class Year:
    def __init__(self, reference_data, effects=(), spoil=None, **options):
        self.flight = script(reference_data, "flight")
        self.columns, self.truth = self.flight.simulate(set(effects), **options)
        if isinstance(spoil, str):
            spoil = getattr(script(reference_data, "mishaps"), spoil)
        if spoil:
            spoil(self.columns, self.truth)

    def timeline(self, d, **more):
        c = self.columns
        samples = c["time"], c["ring"], c["signal"][d], c["theta"], c["phi"], c["psi"][d]
        return polkapix.Timeline(*samples, "galactic", velocity=c["velocity"], **more)

    def rings(self, true_gains=False, solar_dipole="planck2018", cut_spikes=True, **known):
        truth, made = self.truth, []
        for d, name in enumerate(truth["names"]):
            gain = truth["gains"][d] if true_gains else None
            detector = polkapix.Detector(name, truth["efficiency"][d], gain=gain, **known)
            options = {"solar_dipole": solar_dipole, "cut_spikes": cut_spikes}
            made.append(polkapix.make_rings(self.timeline(d), detector, 32, **options))
        return made

    @property
    def mask(self):
        dust = hp.reorder(self.truth["dust"][0], r2n=True)
        return dust < np.quantile(dust, 0.8)

    @property
    def templates(self):
        dust = hp.reorder(self.truth["dust"], r2n=True)
        return [{"kind": "sky", "name": "dust", "map": dust}, "angle", "efficiency", "lag"]

    def gain_misses(self, solution):
        return solution.gains.value[:, 0] / self.truth["gains"] - 1

    def gain_pulls(self, solution):
        return (solution.gains.value[:, 0] - self.truth["gains"]) / solution.gains.error[:, 0]

    def power(self, iqu, variance, ells=(2, 19)):
        """Of NESTED maps."""
        maps = (hp.reorder(values, n2r=True) for values in (iqu, variance))
        return self.flight.excess_power(*maps, self.truth, ells)

    def chi_square(self, iqu, variance):
        miss = iqu - hp.reorder(self.truth["sky"], r2n=True)
        miss[0] -= np.average(miss[0], weights=1 / variance[0])
        return np.mean(miss**2 / variance, axis=1)


def with_warnings(function, *arguments, **options):
    """The result, and the text of each warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    return result, [str(warning.message) for warning in caught]


def failed(solution):
    return {check.name: check.message for check in solution.checks if check.failed}
