"""Small simulated missions at the paper's depth, made in this process."""

import json
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from polkapix.config.simulation import NoiseShape
from polkapix.fit.chain import Chain, StageSettings
from polkapix.jobs.loading_sky import sky_arrays
from polkapix.loading.configuration import merged, parse_config
from polkapix.model.gains import Gains
from polkapix.model.masks import ranked_mask
from polkapix.montecarlo.campaign import Campaign
from polkapix.planning.plan_rings import SimulatedRings
from polkapix.products.maps import project_rings
from polkapix.rings.ringset import RingSet
from polkapix.simulation.observe import Horn, Sky
from polkapix.weights.levels import Levels

WHITE, NOISELESS = {"alpha": 0}, {"sigma": 0}
NO_SKY = {"cmb": False, "galaxy": False}


@cache
def _sky(settings):
    return Sky(**sky_arrays(json.loads(settings)))


def sky_of(task):
    return _sky(json.dumps(task.settings))


@dataclass
class Mission:
    origin: SimulatedRings
    horns: list
    sky: np.ndarray

    @classmethod
    def of(cls, nside=16, detectors=(), **simulation):
        simulation = merged({"scan": {"ring_step": 40, "sample_rate_hz": 1.0103}}, simulation)
        config = parse_config(
            {
                "simulation": simulation,
                "rings": {"nside": nside},
                "detectors": list(detectors),
                "calibration": {"method": "none"},
            }
        )
        origin, horns = SimulatedRings(config), []
        sky = sky_of(origin.horns[0][0])  # One for all horns, whatever their frequencies.
        for _, horn in origin.horns:
            parts = {n: sky_of(origin.component(n)) for d in horn for n in d.bandpass}
            seen = sky, horn[0].frequency_ghz, parts
            horns.append(Horn(origin.settings, config.solar_velocity, horn, *seen))
        return cls(origin, horns, sky.stokes.T.astype(float))

    @property
    def nside(self):
        return self.origin.size.ring_nside

    @property
    def sigma(self):
        return self.origin.settings.scan.paper_depth_sigma

    def rings(self, gains=None, sigma=None, half=None):
        everything = range(self.origin.size.rings)
        made = [
            r for horn in self.horns for r in horn.rings(everything, self.nside, "galactic", half)
        ]
        gains = [None] * len(made) if gains is None else gains
        return [
            replace(r, detector=replace(r.detector, sigma=sigma, gain=gain))
            for r, gain in zip(made, gains, strict=True)
        ]

    def galaxy(self):
        return sky_of(self.origin.mask_template(self.nside)).stokes.T.astype(float)

    def mask(self, fraction):
        return ranked_mask(self.galaxy(), "intensity", fraction, self.nside)

    def campaign(self, noise, method="none", first_gain=1.0, masks=(0.05, 0.2)):
        """On a noiseless mission with gains of 1."""
        rings = RingSet.of(self.rings())
        ones = np.ones(len(rings.detectors))
        truth, guess = (
            Gains.first_guess(rings.ring_list, Levels(self.sigma * ones, g * ones))
            for g in (1, first_gain)
        )
        destriping, calibration = (
            StageSettings(self.nside, self.nside, self.mask(f)) for f in masks
        )
        chain = Chain(destriping, None if method == "none" else calibration, method)
        project = partial(project_rings, nside=self.nside)
        return Campaign(rings, truth, guess, chain, project, [NoiseShape(**noise).spectrum], seed=3)


def map_error(sky, truth):
    """With the arbitrary mean of I removed."""
    error = sky.iqu - truth
    error[0] -= error[0].mean()
    return error
