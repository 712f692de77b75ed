"""The tasks that lead from rings to one configuration's products."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from polkapix.config.noise import NoiseShape
from polkapix.config.schema import Config
from polkapix.config.stages import CalibrationSettings, RankedMask, SkyModelSettings, Split
from polkapix.config.templates import is_fitted
from polkapix.errors import PolkapixError
from polkapix.limits import MAX_DENSE_SIZE, MAX_RANKS
from polkapix.loading.configuration import parse_config, varied
from polkapix.model.spectrum import usual_spectrum
from polkapix.planning import costs
from polkapix.planning.checked_inputs import Source
from polkapix.planning.plan_rings import FileRings, RingTasks, SimulatedRings, dump, map_task
from polkapix.planning.spreading import spread
from polkapix.planning.tasks import Cost, Task, fingerprint
from polkapix.rings.stretches import check_baseline_count
from polkapix.timelines.beams import with_beams

_PILOT_NSIDE = 64
_SOLVER_KEYS = {"solver", "tolerance", "max_steps"}
_SPLIT_PARTS = {
    "half_ring": ["1", "2"],
    "half_mission": ["1", "2"],
    "odd_even": ["odd", "even"],
    "survey": ["#"],
}


class Plan:
    def __init__(self, config: Config, sources: Sequence[Source] = ()) -> None:
        self.config, self.sources = config, sources
        self.origin = SimulatedRings(config) if config.simulation else FileRings(config, sources)
        self.size = replace(self.origin.size, terms=costs.Terms.of(config))
        self.calibrated = config.calibration.method != "none"
        self.iterated = self.calibrated or config.fits_templates
        self.dense = config.destriping.solver == "direct"
        ranks = MAX_RANKS if config.cluster.ranks == "auto" else config.cluster.ranks
        check_baseline_count(self.size.short_baselines / ranks, self.size.baseline_s)
        if self.dense and (rows := self.size.amplitudes) > MAX_DENSE_SIZE:
            raise PolkapixError(
                f"destriping.solver: {rows} offsets, harmonics or baselines are too many for "
                f"direct (at most {MAX_DENSE_SIZE}): use cg"
            )

    def variation(self, **changes: Any) -> "Plan":
        return Plan(varied(self.config, **changes), self.sources)

    def spread(self, cost_of: Callable[[costs.Size], Cost]) -> Cost:
        """For a job that can run on several ranks."""
        return spread(self.config, self.size, cost_of)

    @cached_property
    def rings(self) -> RingTasks:
        return self.origin.tasks()

    @cached_property
    def halves(self) -> list[RingTasks]:
        middles = Task("ring_middles", "times", self.detectors(), {"rings": self.rings})
        return [self.origin.tasks(half, middles) for half in (0, 1)]

    def detectors(self, *keys: str) -> dict[str, Any]:
        wanted = {"name", "efficiency", *keys}
        return {"detectors": [dump(d, include=wanted) for d in self.config.detectors]}

    def sorted_entries(self, nside: int) -> Task:
        settings = self.detectors() | {"nside": nside}
        cost = self.spread(lambda size: size.sorted_entries(nside))
        inputs = {"rings": self.rings, "template_maps": self.template_maps}
        return Task("sorted_entries", f"nside{nside}", settings, inputs, cost)

    @cached_property
    def templates(self) -> list[dict[str, Any]]:
        """Their settings. Those of a map are its own task's."""
        own = [dump(template, exclude={"map"}) for template in self.config.templates]
        return with_beams(
            own, bool(self.config.rings.subpixel), [*self.config.beam_widths.values()]
        )

    @cached_property
    def template_maps(self) -> dict[str, Task]:
        maps = {}
        for template in self.config.sky_templates:
            if template.map:
                maps[template.label] = map_task(template.map, any_unit=True)
            elif isinstance(self.origin, SimulatedRings):
                maps[template.label] = self.origin.component(template.label)
        return maps

    def mask(self, stage: SkyModelSettings) -> Task | None:
        mask, nside = stage.mask, _known(stage.nside)
        if mask is None or (isinstance(mask, RankedMask) and mask.masked_fraction == 0):
            return None
        settings, cost = (
            {"nside": nside, "frame": self.config.rings.frame},
            costs.small(12 * nside**2, 250),
        )
        if not isinstance(mask, RankedMask):
            mark = fingerprint(mask.file)
            cost = max(cost, costs.small(mark["bytes"] / 4, 40))
            return Task("mask", "file", settings | {"file": dump(mask)}, {}, cost, [mark])
        if mask.template:
            inputs = {"sky": map_task(mask.template)}
        elif isinstance(self.origin, SimulatedRings):
            inputs = {"sky": self.origin.mask_template(nside)}
        else:
            inputs = {"map": self._pilot_map(mask.rank_by == "polarization")}
        if "sky" in inputs:
            cost = max(cost, inputs["sky"].cost._replace(threads=1, disk_mb=0))
        label = f"{mask.rank_by}{100 * mask.masked_fraction:g}"
        return Task("mask", label, settings | dump(mask, exclude={"template"}), inputs, cost)

    def _pilot_map(self, polarization: bool) -> Task:
        """The data's own sky, coarse and unmasked, to rank pixels by."""
        destriping = self.config.destriping
        nside = min(_known(destriping.nside), _PILOT_NSIDE)
        coarse = destriping.polarization_nside
        sky = {"nside": nside, "polarization_nside": min(int(coarse), nside) if coarse else None}
        source = dump(self.config, include={"detectors", "timelines", "solar_dipole", "rings"})
        solver = dump(destriping, include={*_SOLVER_KEYS, "robust_weights", "weights"})
        if destriping.baseline_s:
            solver |= {"baseline_s": destriping.baseline_s, "noise": "white"}
        limits = dump(self.config.calibration, include={"tolerance", "max_iterations"})
        # Only the pixels' order matters, so stricter limits need not rank them anew.
        usual = dump(CalibrationSettings())
        limits = {key: max(value, usual[key]) for key, value in limits.items()}
        pilot = {
            "destriping": sky | solver,
            "calibration": sky | limits | {"method": "joint" if self.calibrated else "none"},
            # These keep the rings the run's own.
            "templates": [t | {"amplitude": 0} for t in self.templates if t["kind"] == "timeline"]
            + [t | {"nodes": 1} for t in self.templates if t["kind"] == "plate"],
            "maps": {"nside": nside, "polarization": polarization},
            "cluster": dump(self.config.cluster),
        }
        return Plan(parse_config(source | pilot), self.sources).map

    def stage(self, name: str) -> dict[str, Any]:
        """The settings of `destriping` or `calibration` that `StageSettings` holds."""
        sky = dump(getattr(self.config, name), include={"nside", "polarization_nside"})
        return sky | dump(self.config.destriping, include={*_SOLVER_KEYS, "noise"})

    def stage_inputs(self, name: str) -> dict[str, Task | None]:
        return self._sky_inputs(name) | self.settings_inputs(name)

    def settings_inputs(self, name: str) -> dict[str, Task | None]:
        """The inputs that `StageSettings` is made from, for a job that sorts its own entries."""
        measured = {"noise": self.noise} if self.noise else {}
        return {"mask": self.mask(getattr(self.config, name)), **measured}

    def _sky_inputs(self, name: str) -> dict[str, Task | None]:
        stage = getattr(self.config, name)
        return {"entries": self.sorted_entries(stage.nside), "mask": self.mask(stage)}

    @cached_property
    def noise(self) -> Task | None:
        """Measured from the solution that this configuration has without its prior."""
        if self.config.destriping.noise != "measured":
            return None
        baseline_s, prior = self.config.destriping.baseline_s, None
        if baseline_s:
            # Stripes in the map would pass for sky inside the pixels.
            usual = usual_spectrum(baseline_s)
            rough = {"alpha": usual.alpha, "f_knee": usual.f_knee, "form": usual.form}
            prior = rough if self.config.rings.subpixel else "white"
        pilot = self.variation(destriping={"noise": prior})
        settings = {"destriping": pilot.stage("destriping")}
        inputs = {"destriping": pilot.stage_inputs("destriping"), "solution": pilot.solution}
        cost = pilot.spread(lambda size: size.noise(_known(self.config.destriping.nside)))
        return Task("noise", "measured", settings, inputs, cost, public=["noise.csv"])

    @property
    def stage_names(self) -> list[str]:
        return ["destriping", "calibration"] if self.iterated else ["destriping"]

    def method(self, *keys: str) -> dict[str, Any]:
        wanted = {"method", "calibrator", *keys} if self.iterated else {"method"}
        return dump(self.config.calibration, include=wanted)

    @cached_property
    def first_guess(self) -> Task:
        calibration, destriping = self.config.calibration, self.config.destriping
        settings = self.detectors("sigma", "gain", "horn")
        settings["first_guess"] = {
            "gain_steps": calibration.gain_steps,
            "templates": self.templates,
            "robust_weights": destriping.robust_weights,
            "by_horn": destriping.weights == "horn",
        }
        inputs: dict[str, Any] = {"rings": self.rings, "calibration": None}
        if self.calibrated:
            inputs["calibration"] = self._sky_inputs("calibration")
        if not all(d.sigma for d in self.config.detectors):
            if self.noise:
                inputs["noise"] = self.noise
            elif isinstance(destriping.noise, NoiseShape) and not destriping.noise.is_white:
                settings["noise"] = self.stage("destriping")["noise"]
        cost = self.spread(
            lambda size: size.pass_over_rings(_known(calibration.nside) * self.calibrated)
        )
        return Task("first_guess", "gains", settings, inputs, cost)

    @cached_property
    def iterations(self) -> Task:
        """Stands for all iterations. The tolerance is not its business, so they outlast it."""
        stages = {name: self.stage(name) for name in self.stage_names}
        inputs = {name: self.stage_inputs(name) for name in stages}
        finest = max(stage["nside"] for stage in stages.values())
        steps = self.config.calibration.gain_steps
        cost = self.spread(lambda size: size.iteration(finest, steps, self.dense))
        settings = stages | self.method()
        return Task(
            "iterations",
            self.config.calibration.method,
            settings,
            inputs | {"first_guess": self.first_guess},
            cost,
        )

    @cached_property
    def solution(self) -> Task:
        iterations, names = self.iterations, self.stage_names
        settings = iterations.settings | self.method("tolerance", "max_iterations")
        nsides = [settings[name]["nside"] for name in names]
        steps = self.config.calibration.gain_steps
        cost = self.spread(
            lambda size: size.solution(set(nsides), nsides[-1] * self.calibrated, steps)
        )
        inputs = iterations.inputs | {"iterations": iterations}
        public = ["gains.csv", "convergence.csv", "detectors.csv", "offsets.fits"]
        if self.calibrated:
            public += ["gain_covariance.fits", "pixel_gains.fits", "pixel_gains_#.fits"]
        public += ["templates.csv"] if self.config.templates else []
        public += ["template_covariance.fits"] if any(map(is_fitted, self.config.templates)) else []
        return Task("solution", settings["method"], settings, inputs, cost, public=public)

    @property
    def projection(self) -> dict[str, Any]:
        return dump(self.config.maps, exclude={"splits", "split_offsets"})

    @cached_property
    def map(self) -> Task:
        nside, inputs = (
            _known(self.config.maps.nside),
            {"rings": self.rings, "template_maps": self.template_maps, "solution": self.solution},
        )
        settings = self.detectors() | {"maps": self.projection}
        cost = self.spread(lambda size: size.projection(nside))
        return Task("map", f"nside{nside}", settings, inputs, cost, public=["map.fits"])

    @cached_property
    def solar_dipole(self) -> Task | None:
        if self.config.dipole == "none":
            return None
        inputs = {
            "map": self.map,
            "solution": self.solution,
            "mask": self.mask(self.config.calibration) if self.iterated else None,
            "template_maps": self.template_maps,
        }
        settings = {"solar_dipole": self.config.solar_velocity}
        cost = costs.small(12 * self.projection["nside"] ** 2 + 5e5, 220)
        return Task("solar_dipole", "fit", settings, inputs, cost, public=["solar_dipole.csv"])

    def split(self, split: Split) -> Task:
        maps = self.projection | {"polarization": split.polarization}
        settings = self.detectors() | {"maps": maps, "split": dump(split, exclude={"polarization"})}
        inputs: dict[str, Any] = {"solution": self.solution, "template_maps": self.template_maps}
        if split.kind == "half_ring":
            inputs["halves"] = self.halves
        else:
            inputs["rings"] = self.rings
        own_nside = 0
        if split.offsets == "own":
            settings["destriping"], own_nside = (
                self.stage("destriping"),
                _known(self.config.destriping.nside),
            )
            inputs["destriping"] = self.settings_inputs("destriping")
        count = 1 + max(len(split.sets or ()), 3)
        cost = self.spread(lambda size: size.projection(self.projection["nside"], count, own_nside))
        parts = [*(split.sets or _SPLIT_PARTS[split.kind]), "null"]
        public = [f"splits/{split.name}_{part}.fits" for part in parts]
        public.append(f"splits/{split.name}_null_spectra.csv")
        return Task("split", str(split.name), settings, inputs, cost, public=public)

    @cached_property
    def covariance(self) -> Task | None:
        wanted, nside = self.config.covariance, _known(self.config.destriping.nside)
        bins = len(wanted.detectors or self.config.detectors) * math.ceil(
            self.size.rings / wanted.bin_rings
        )
        polarized = wanted.polarization and any(d.efficiency for d in self.config.detectors)
        stokes = (3 if polarized else 1) * 12 * (wanted.map_nside or 0) ** 2
        if not (wanted.offsets or stokes):
            return None
        if wanted.offsets and bins > MAX_DENSE_SIZE:
            raise PolkapixError(
                f"covariance.offsets: a matrix of {bins} rows is too large (at most "
                f"{MAX_DENSE_SIZE}): ask for the binned form, with covariance.bin_rings: 100"
            )
        if stokes > MAX_DENSE_SIZE:
            raise PolkapixError(
                f"covariance.map_nside: a matrix of {stokes} rows is too large (at most "
                f"{MAX_DENSE_SIZE}): lower it"
            )
        settings = self.detectors() | {
            "covariance": dump(wanted),
            "destriping": self.stage("destriping"),
        }
        settings["convention"] = wanted.map_nside and self.config.maps.convention
        inputs = {
            "destriping": self.stage_inputs("destriping"),
            "solution" if self.calibrated else "first_guess": self.solution
            if self.calibrated
            else self.first_guess,
            "map_entries": self.sorted_entries(wanted.map_nside) if wanted.map_nside else None,
        }
        cost = self.size.covariance(nside, max(bins * wanted.offsets, stokes))
        public = ["covariance/offsets.fits"] if wanted.offsets else []
        public += ["covariance/map.fits"] if stokes else []
        return Task("covariance", "white", settings, inputs, cost, public=public)


def _known(nside: int | None) -> int:
    assert nside is not None, "the configuration is resolved"
    return nside
