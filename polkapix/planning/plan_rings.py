"""The tasks that lead from a simulation, or from the user's files, to rings."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import chain, groupby, islice
from operator import attrgetter
from pathlib import Path
from typing import Any

from polkapix.config.inputs import MapFile
from polkapix.config.schema import Config, DetectorSettings
from polkapix.config.simulation import MEAN_RING_S, Faults, SimulatedDetector, SimulationSettings
from polkapix.config.templates import plate_fit
from polkapix.planning import costs, optics_costs
from polkapix.planning.batching import batched
from polkapix.planning.checked_inputs import Source
from polkapix.planning.costs import Size
from polkapix.planning.tasks import Task, fingerprint
from polkapix.readers.finding import side_files
from polkapix.rings.stretches import Pace

# A range of simulated rings, or a run of files, holds no more than this for each detector.
_RANGE_SAMPLES, _RANGE_ENTRIES, _FILE_SAMPLES = 2.5e8, 6e6, 4e6
_MOST_FILE_TASKS = 2**14
_FINEST_TEMPLATE_NSIDE = 512

# Each detector's tasks, in time order.
RingTasks = dict[str, list[Task]]


def dump(section: Any, **options: Any) -> dict[str, Any]:
    return section.model_dump(mode="json", **options)


def map_task(file: MapFile, any_unit: bool = False) -> Task:
    """A sky of the user's: to rank a mask's pixels by or, in any unit, as a template."""
    settings = {"sky": {"map": dump(file)}, "any_unit": any_unit}
    return Task(
        "sky", Path(file.file).stem, settings, {}, _map_cost(file), [fingerprint(file.file)]
    )


def _map_cost(file: MapFile) -> costs.Cost:
    size = fingerprint(file.file, by_content=False)["bytes"]
    return costs.small(size * (5 if file.file.endswith(".gz") else 1) / 8, 80, size)


class FileRings:
    """A task for each file and detector, so that adding either leaves the others' rings alone.

    Where that would make very many, a task takes a run of successive files.
    """

    def __init__(self, config: Config, sources: Sequence[Source]) -> None:
        assert config.timelines is not None
        self.config, self.sources, self._settings = config, sources, config.timelines
        self._holding: dict[str, list[Source]] = {d.name: [] for d in config.detectors}
        for source in sources:
            for name in self._holding if source.detectors is None else source.detectors:
                self._holding[name].append(source)
        fullest = max(self._holding.values(), key=lambda own: sum(each.rings for each in own))
        self.size = Size(
            len(config.detectors),
            max(sum(source.rings for source in fullest), 1),
            sum(source.samples for own in self._holding.values() for source in own),
            config.rings.nside,
            config.cluster.max_threads,
            pace=_joint_pace([Pace(*source.pace) for source in fullest]),
            baseline_s=config.destriping.baseline_s or 0,
        )
        self._side_files = [fingerprint(path) for path in side_files(config.timelines)]

    def tasks(self, half: int | None = None, middles: Task | None = None) -> RingTasks:
        common = ring_settings(self.config, half) | {"columns": self.config.timeline_columns}
        reading, groups = dump(self._settings), made_together(self.config)
        tasks: RingTasks = {name: [] for name in self._holding}
        for group in groups:
            keys = {"name", "angle_deg", "frequency_ghz", "beam_moments"}
            detectors = {d.name: dump(d, include=keys) for d in group}
            for run in self._runs(list(detectors)):
                task = self._task(run, detectors, common, reading, middles)
                for name in run:
                    tasks[name].append(task)
        return batched(tasks)

    @cached_property
    def _run_length(self) -> int:
        """A power of two, so that a file added at the end seldom changes any task but the last."""
        pairs, size = max(sum(map(len, self._holding.values())), 1), self.size
        parts = max(
            size.samples / _RANGE_SAMPLES, size.entries(size.ring_nside) / _RANGE_ENTRIES, 1
        )
        wanted, most = math.log2(pairs / _MOST_FILE_TASKS), math.log2(pairs / parts)
        return 2 ** max(min(math.ceil(wanted), math.floor(most)), 0)

    def _runs(self, names: list[str]) -> Iterator[dict[str, list[Source]]]:
        """By detector, sources of the same times. A horn's detectors may be in different files."""
        stretches: dict[tuple[float, ...], dict[str, Source]] = {}
        for name in names:
            for index, source in enumerate(self._holding[name]):
                stretches.setdefault(tuple(source.span or [index]), {})[name] = source
        in_order = (stretches[span] for span in sorted(stretches))
        for present, alike in groupby(in_order, key=tuple):
            while run := list(islice(alike, self._run_length)):
                yield {name: [stretch[name] for stretch in run] for name in present}

    def _task(
        self,
        run: dict[str, list[Source]],
        detectors: dict[str, dict[str, Any]],
        common: dict[str, Any],
        reading: dict[str, Any],
        middles: Task | None,
    ) -> Task:
        paths = {
            name: [[file["path"] for file in source.files] for source in own]
            for name, own in run.items()
        }
        name, (first, *_) = next(iter(paths.items()))
        settings = common | {
            "timelines": reading | {"files": first[:1], "pointing_files": first[1:] or None},
            "detectors": [detectors[name] | {"sources": own} for name, own in paths.items()],
        }
        sources = list(chain(*run.values()))
        files = {file["path"]: file for source in sources for file in source.files}
        cost = self.size.ring_making(sum(source.samples for source in sources) / self.size.samples)
        label, inputs = f"{name}_{Path(first[0]).stem}", {"middles": middles}
        return Task("rings", label, settings, inputs, cost, [*files.values(), *self._side_files])


def _joint_pace(paces: list[Pace]) -> Pace:
    seconds = sum(pace.seconds for pace in paces)
    speed = sum(pace.seconds * pace.speed for pace in paces) / (seconds or 1)
    return Pace(seconds, speed, any(pace.plate for pace in paces))


def made_together(config: Config) -> list[list[DetectorSettings]]:
    """Each detector alone; or each horn's, if they are to share their dropped samples."""
    groups: dict[str, list[DetectorSettings]] = {}
    by_horn, horns = config.destriping.weights == "horn", config.horns
    for detector in config.detectors:
        groups.setdefault(horns[detector.name] if by_horn else detector.name, []).append(detector)
    return list(groups.values())


def ring_settings(config: Config, half: int | None) -> dict[str, Any]:
    solar = None if config.dipole == "none" else config.solar_velocity
    short = dump(config.destriping, include={"baseline_s"})
    plate = plate_fit(config.templates)
    return dump(config.rings) | short | {"solar_dipole": solar, "half": half, "plate": plate}


class SimulatedRings:
    """A task for each horn and range of rings, since a horn's detectors share their pointing."""

    def __init__(self, config: Config) -> None:
        assert config.simulation is not None
        self.config, self.settings = config, config.simulation
        scan, count = self.settings.scan, len(config.detectors)
        samples = count * scan.rings * MEAN_RING_S * scan.sample_rate_hz
        speed = 2 * math.pi / scan.spin_period_s * math.sin(math.radians(scan.opening_deg))
        self.size = Size(
            *(count, scan.rings, samples, config.rings.nside, config.cluster.max_threads),
            pace=Pace(scan.rings * MEAN_RING_S, speed, scan.hwp_rpm is not None),
            baseline_s=config.destriping.baseline_s or 0,
        )

    def tasks(self, half: int | None = None, middles: Task | None = None) -> RingTasks:
        if self.settings.write_timelines:
            of_file = {
                d.name: made
                for group in made_together(self.config)
                for made in [[self._from_file(group, f, half, middles) for f in self.timelines]]
                for d in group
            }
            return batched({d.name: of_file[d.name] for d in self.config.detectors})
        size = self.size
        entries = size.entries(size.ring_nside)
        ranges = self._ranges(max(size.samples / _RANGE_SAMPLES, entries / _RANGE_ENTRIES))
        tasks: RingTasks = {}
        stated = {d.name: dump(d)["beam_moments"] for d in self.config.detectors}
        for sky, horn in self.horns:
            common = ring_settings(self.config, half) | self._horn_settings([horn])
            common["beam_moments"] = {d.name: stated[d.name] for d in horn}
            common["shared_flags"] = None
            if self.config.destriping.weights == "horn":
                common["shared_flags"] = {d.name: self.config.horns[d.name] for d in horn}
            made = [
                Task(
                    "simulated_rings",
                    f"{horn[0].name}_{first}",
                    common | {"range": [first, last]},
                    {"skies": [sky], "components": [self._bandpass(horn)], "middles": middles},
                    self._observing(size.ring_making, horn, last - first),
                )
                for first, last in ranges
            ]
            tasks |= {detector.name: made for detector in horn}
        return {d.name: tasks[d.name] for d in self.config.detectors}

    @cached_property
    def timelines(self) -> list[Task]:
        skies, horns = map(list, zip(*self.horns, strict=True))
        common = {"solar_dipole": ring_settings(self.config, None)["solar_dipole"]}
        return [
            Task(
                "timelines",
                f"tod_{first:06d}",
                common | self._horn_settings(horns) | {"range": [first, last]},
                {"skies": skies, "components": [self._bandpass(horn) for horn in horns]},
                self._observing(self.size.timelines, list(chain(*horns)), last - first),
                public=[f"timelines/tod_{first:06d}.fits"],
            )
            for first, last in self._ranges(self.size.samples / _FILE_SAMPLES)
        ]

    @cached_property
    def horns(self) -> list[tuple[Task, list[SimulatedDetector]]]:
        horns: dict[tuple[Any, ...], tuple[Task, list[SimulatedDetector]]] = {}
        for detector in map(self.simulated, self.config.detectors):
            sky = self.sky(detector.name)
            shared = sky.name, detector.horn_offset_deg, detector.frequency_ghz
            horns.setdefault(shared, (sky, []))[1].append(detector)
        return list(horns.values())

    def simulated(self, detector: DetectorSettings) -> SimulatedDetector:
        """Its noise is simulation.noise.sigma, else its own sigma, else at the paper's depth."""
        entry, stated = self.settings.focal_plane[detector.name], self.settings.noise.sigma
        sigma = abs(entry.true_gain) * (
            self.settings.scan.paper_depth_sigma if stated is None else stated
        )
        return SimulatedDetector(
            **dump(detector, include={"name", "efficiency", "frequency_ghz"}),
            **dump(
                entry, include={"true_gain", "horn_offset_deg", "angle_deg", *Faults.model_fields}
            ),
            sigma=(detector.sigma or sigma) if stated is None else sigma,
        )

    def sky(self, detector: str, component: str | None = None, **changes: Any) -> Task:
        sky, entry = self.settings.sky, self.settings.focal_plane[detector]
        beam, needs = {}, []
        if changes.get("continuous", sky.continuous):
            beam = {
                "fwhm_arcmin": entry.fwhm_arcmin,
                "narrowest_beam": self.settings.narrowest_beam,
            }
            lmax = sky.band_limit(entry.fwhm_arcmin or 0)
            needs = [optics_costs.continuous_sky(self.size, self._sky_nside, lmax)]
        if sky.map:
            own = dump(sky, exclude={"seed", "cmb", "galaxy", "components"}) | changes
            cost = max([*needs, _map_cost(sky.map)], key=attrgetter("memory_mb"))
            return Task("sky", "map", beam | {"sky": own}, {}, cost, [fingerprint(sky.map.file)])
        files = {name: file for name, file in sky.components.items() if component in (None, name)}
        own = dump(sky.model_copy(update={"components": files})) | changes
        beam |= dump(entry, include={"frequency_ghz", "fwhm_arcmin"})
        needs = [*(needs or [self.size.sky(own["nside"])]), *map(_map_cost, files.values())]
        cost = max(needs, key=attrgetter("memory_mb"))
        label = "_".join(filter(None, [component, f"{entry.frequency_ghz:g}GHz"]))
        marks = [fingerprint(file.file) for file in files.values()]
        return Task("sky", label, beam | {"sky": own, "component": component}, {}, cost, marks)

    def component(self, name: str, detector: str | None = None) -> Task:
        """One part of the simulated Galaxy as a detector sees it; by default, as the first does."""
        self.settings.sky.check_component(name)
        return self.sky(detector or self.config.detectors[0].name, name, cmb=False)

    def _bandpass(self, horn: list[SimulatedDetector]) -> dict[str, Task]:
        return {name: self.component(name, d.name) for d in horn for name in d.bandpass}

    def mask_template(self, nside: int) -> Task:
        """The Galaxy alone, whatever the simulated sky holds; or the user's sky."""
        if self.settings.sky.map:
            return map_task(self.settings.sky.map)
        galaxy = {"cmb": False, "galaxy": True, "intensity": True, "polarization": True}
        nside = min(nside, _FINEST_TEMPLATE_NSIDE)
        return self.sky(
            self.config.detectors[0].name, None, **galaxy, continuous=False, nside=nside
        )

    @property
    def _sky_nside(self) -> int:
        return self.settings.sky.nside or self.size.ring_nside

    def _observing(
        self,
        on_pixels: Callable[[float, int], costs.Cost],
        seeing: list[SimulatedDetector],
        rings: int,
    ) -> costs.Cost:
        share, sky = len(seeing) * rings / self.size.ring_count, self.settings.sky
        if not sky.continuous:
            return on_pixels(share, self._sky_nside)
        entries = [self.settings.focal_plane[d.name] for d in seeing]
        lmax = max(sky.band_limit(entry.fwhm_arcmin or 0) for entry in entries)
        skies = {(e.frequency_ghz, e.fwhm_arcmin, n) for e in entries for n in (None, *e.bandpass)}
        precessing = bool(self.settings.scan.precession_period_s)
        return optics_costs.observing(
            on_pixels(share, 1), self.size, share, lmax, len(skies), precessing
        )

    def _horn_settings(self, horns: list[list[SimulatedDetector]]) -> dict[str, Any]:
        noisy = any(detector.sigma for horn in horns for detector in horn)
        noise = self.settings.noise.shape
        return {
            "simulation": timeline_settings(self.settings)
            | {"noise": dump(noise) if noisy and not noise.is_white else {"alpha": 0}},
            "horns": [[dump(detector) for detector in horn] for horn in horns],
        }

    def _ranges(self, parts_of_all_detectors: float) -> list[tuple[int, int]]:
        rings = self.size.rings
        length = math.ceil(
            rings / math.ceil(round(parts_of_all_detectors / self.size.detectors, 6) or 1)
        )
        return [(first, min(first + length, rings)) for first in range(0, rings, length)]

    def _from_file(
        self, group: list[DetectorSettings], file: Task, half: int | None, middles: Task | None
    ) -> Task:
        first, last = file.settings["range"]
        settings = ring_settings(self.config, half) | {
            "timelines": {"dipole": self.settings.dipole},
            "detectors": [
                dump(d, include={"name", "frequency_ghz", "beam_moments"}) | {"angle_deg": None}
                for d in group
            ],
            "columns": [],
        }
        cost = self.size.ring_making(len(group) * (last - first) / self.size.ring_count)
        inputs = {"timeline": file, "middles": middles}
        return Task("rings", f"{group[0].name}_{first}", settings, inputs, cost)


def timeline_settings(settings: SimulationSettings) -> dict[str, Any]:
    """What all simulated detectors' samples depend on, but for the sky and the noise."""
    return dump(settings, exclude={"write_timelines", "sky", "noise", "focal_plane"})
