"""Small simulated missions at the paper's depth, made in this process."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

import polkapix
from polkapix.analysis.monte_carlo import Campaign
from polkapix.config.load import merged, parse_config
from polkapix.config.simulation import NoiseShape, SkySettings
from polkapix.planning.plan_rings import SimulatedRings
from polkapix.rings.levels import Levels
from polkapix.rings.ringset import RingSet
from polkapix.simulation.observe import Horn, Sky
from polkapix.simulation.sky import chosen_stokes, model_sky
from polkapix.solve.chain import Chain, StageSettings
from polkapix.solve.gains import Gains
from polkapix.solve.maps import project_rings
from polkapix.solve.masks import ranked_mask

WHITE, NOISELESS = {"alpha": 0}, {"sigma": 0}
NO_SKY = {"cmb": False, "galaxy": False}
_model_sky = cache(model_sky)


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
        origin, wanted = SimulatedRings(config), config.simulation.sky
        sky = Sky(chosen_stokes(_model_sky(wanted, 143, 7.05), wanted), "galactic")
        horns = [
            Horn(origin.settings, config.solar_velocity, horn, sky) for _, horn in origin.horns
        ]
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
            replace(
                r, detector=polkapix.Detector(r.detector.name, r.detector.efficiency, sigma, gain)
            )
            for r, gain in zip(made, gains, strict=True)
        ]

    def mask(self, fraction):
        galaxy = _model_sky(SkySettings(nside=self.nside, seed=1, cmb=False), 143, 7.05)
        return ranked_mask(galaxy, "intensity", fraction, self.nside)

    def campaign(self, noise, method="none", first_gain=1.0, masks=(0.05, 0.2)):
        """On a noiseless mission with gains of 1."""
        rings = RingSet.of(self.rings())
        ones = np.ones(len(rings.detectors))
        truth, guess = (
            Gains.first_guess(rings.baselines, Levels(self.sigma * ones, g * ones))
            for g in (1, first_gain)
        )
        destriping, calibration = (
            StageSettings(self.nside, self.nside, self.mask(f)) for f in masks
        )
        chain = Chain(destriping, None if method == "none" else calibration, method)
        project = partial(project_rings, nside=self.nside)
        return Campaign(rings, truth, guess, chain, project, NoiseShape(**noise), seed=3)


def map_error(sky, truth):
    """With the arbitrary mean of I removed."""
    error = sky.iqu - truth
    error[0] -= error[0].mean()
    return error
