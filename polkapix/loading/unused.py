"""Warnings for settings that the rest of a configuration leaves without effect.

A key counts as set if it differs from its default, or from the value that the other keys imply, so
that a run's resolved config.yaml warns of no more than the user's own file did.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from polkapix.config.base import Settings
from polkapix.config.inputs import MapFile, TimelineFiles
from polkapix.config.schema import Config
from polkapix.config.simulation import FocalPlaneEntry, NoiseShape, SimulationSettings
from polkapix.config.stages import RankedMask
from polkapix.config.templates import NoisePrior
from polkapix.errors import listing
from polkapix.formats.tables import is_fits
from polkapix.units import kelvin_per_unit

# The keys, why they cannot apply, and what to do other than removing them.
_Unused = tuple[list[str], str, str]
_SKY_KEYS = {"nside", "seed", "cmb", "galaxy", "intensity", "polarization"}


def unused_settings(config: Config) -> list[str]:
    """For a resolved configuration."""
    audits = (_detectors, _dipole, _timelines, _simulation, _stages, _maps, _products)
    return [
        f"{listing(keys, 6)} {'has' if len(keys) == 1 else 'have'} no effect, because {why}: "
        f"remove {'it' if len(keys) == 1 else 'them'}, or {cure}."
        for audit in audits
        for keys, why, cure in audit(config)
        if keys
    ]


def _set(section: Settings, path: str, *keys: str, **implied: Any) -> list[str]:
    """Those of the keys that differ from their defaults, or from the `implied` values."""
    usual = {
        key: type(section).model_fields[key].get_default(call_default_factory=True) for key in keys
    }
    return [
        f"{path}.{key}".lstrip(".")
        for key, value in (usual | implied).items()
        if getattr(section, key) != value
    ]


def _detectors(config: Config) -> Iterator[_Unused]:
    angles = {d.name: d.angle_deg for d in config.detectors if d.angle_deg is not None}
    timelines, simulation = config.timelines, config.simulation
    if simulation:
        angles = {n: a for n, a in angles.items() if a != simulation.focal_plane[n].angle_deg}
        why, cure = "simulation.focal_plane gives another angle", "remove that one"
    elif config.rings.subpixel or any(d.beam_moments for d in config.detectors):
        return
    elif timelines and timelines.format == "toast":
        why, cure = "TOAST's files give each detector's angle in its quat", "correct the quat"
    elif timelines and timelines.plate_field:
        return
    elif timelines and timelines.format == "polkapix":
        why = "ψ includes the detector's angle in the polkapix format"
        cure = "have it added with timelines.format: fits and psi_includes_angle: false"
    elif timelines and timelines.psi_includes_angle:
        why, cure = "timelines.psi_includes_angle is true", "set that to false if ψ lacks the angle"
    else:
        return
    from_rimo = _rimo_angles(config.detector_table) if angles else {}
    if names := [name for name, angle in angles.items() if from_rimo.get(name.lower()) != angle]:
        yield [f"angle_deg of {listing(names, 6)}"], why, cure


def _rimo_angles(path: str | None) -> dict[str, float | None]:
    """A RIMO holds its angles whether or not the user wants them."""
    if not (path and is_fits(path)):
        return {}
    from polkapix.formats.detector_tables import read_detector_table

    return {row["name"].lower(): row.get("angle_deg") for row in read_detector_table(path)}


def _dipole(config: Config) -> Iterator[_Unused]:
    if config.dipole != "none":
        return
    keys = _set(config, "", "solar_dipole") + _set(config.maps, "maps", "solar_dipole")
    keys += _set(config.simulation, "simulation", "solar_dipole") if config.simulation else []
    source = "timelines" if config.timelines else "simulation"
    if not config.detector_table and (
        names := [d.name for d in config.detectors if d.beam_moments]
    ):
        keys.append(f"beam_moments of {listing(names, 6)}")
    # A simulation also makes its Galaxy at these frequencies, and a table may serve other runs.
    if config.timelines and not config.detector_table:
        names = [d.name for d in config.detectors if d.frequency_ghz]
        keys += [f"frequency_ghz of {listing(names, 6)}"] if names else []
    yield keys, f"{source}.dipole is none", "say which dipole the signal holds"


def _timelines(config: Config) -> Iterator[_Unused]:
    if not (timelines := config.timelines):
        return
    if timelines.dipole != "total":
        keys = _set(timelines, "timelines", "aberration_corrected")
        yield keys, "the signal holds no orbital dipole", "set timelines.dipole to total"
    if timelines.columns:
        if timelines.columns.latitude:
            keys = _set(timelines.columns, "timelines.columns", "theta")
            yield keys, "columns.latitude takes its place", "remove that"
        if rule := _first_given(timelines, "ring_table", "ring_duration_s", "ring_flag_bits"):
            keys = _set(timelines.columns, "timelines.columns", "ring")
            yield keys, f"the rings come from timelines.{rule}", "remove that"
    keys = [
        key
        for name in ("hdus", "columns")
        if (section := getattr(timelines, name))
        for key in _set(section, f"timelines.{name}", "velocity")
    ]
    if timelines.dipole != "total":
        yield keys, f"dipole: {timelines.dipole} uses no velocity", "set timelines.dipole to total"
    elif source := _first_given(timelines, "velocity_table", "ephemeris"):
        yield keys, f"the velocity comes from timelines.{source}", "remove that"


def _first_given(timelines: TimelineFiles, *keys: str) -> str | None:
    return next((key for key in keys if getattr(timelines, key)), None)


def _simulation(config: Config) -> Iterator[_Unused]:
    if not (simulation := config.simulation):
        return
    yield from _simulated_sky(config, simulation)
    yield from _simulated_faults(config, simulation)
    noise = simulation.noise
    if noise.sigma == 0 and not noise.is_white:
        keys = _set(noise, "simulation.noise", "alpha", "f_knee", "f_min")
        yield keys, "simulation.noise.sigma is 0", "raise that"
    yield from _white_noise(noise, "simulation.noise")
    if not simulation.gain_drift.amplitude:
        keys = _set(simulation.gain_drift, "simulation.gain_drift", "steps")
        yield keys, "the gains do not drift", "give gain_drift.amplitude"
    scan, path = simulation.scan, "simulation.scan"
    if scan.precession_period_s is None:
        keys = _set(scan, path, "precession_deg")
        yield keys, "the spin axis does not precess", "give precession_period_s"
    if scan.precession_period_s:
        keys = _set(scan, path, "cycloid_radius_deg", "cycloid_period_days", "spin_jitter_arcsec_s")
        yield keys, "the spin axis precesses and never rests", "remove precession_period_s"
    elif not scan.cycloid_radius_deg:
        keys = _set(scan, path, "cycloid_period_days")
        yield keys, "cycloid_radius_deg is 0", "raise that"


def _simulated_faults(config: Config, simulation: SimulationSettings) -> Iterator[_Unused]:
    for detector in config.detectors:
        entry = simulation.focal_plane[detector.name]
        path = f"simulation.focal_plane.{detector.name}"
        if not detector.efficiency:
            keys = _set(entry, path, "angle_error_deg", "efficiency_error")
            yield keys, f"{detector.name} is not polarized", "give its efficiency"
        if not simulation.sky.galaxy:
            keys = _set(entry, path, "bandpass")
            yield keys, "simulation.sky.galaxy is false", "set that to true"
        if entry.noise and simulation.noise.sigma == 0:
            yield [f"{path}.noise"], "simulation.noise.sigma is 0", "raise that"
        elif entry.noise:
            yield from _white_noise(entry.noise, f"{path}.noise")


def _white_noise(noise: NoiseShape, path: str) -> Iterator[_Unused]:
    if noise.is_white:
        keys = _set(noise, path, *(k for k in ("alpha", "f_knee", "f_min") if getattr(noise, k)))
        zero = "alpha" if noise.alpha == 0 else "f_knee"
        yield keys, f"{zero}: 0 makes the noise white", f"raise {zero}"


def _simulated_sky(config: Config, simulation: SimulationSettings) -> Iterator[_Unused]:
    sky, path = simulation.sky, "simulation.sky"
    seed = _set(sky, path, seed=simulation.seed)
    if not sky.continuous:
        yield _set(sky, path, "lmax"), "the sky is constant in its pixels", "set continuous to true"
    if not sky.galaxy:
        yield _set(sky, path, "components"), f"{path}.galaxy is false", "set that to true"
    for name, file in sky.components.items():
        yield from _sky_file(file, f"{path}.components.{name}")
    beams = []
    for detector in config.detectors:
        entry = simulation.focal_plane[detector.name]
        bare = FocalPlaneEntry(frequency_ghz=entry.frequency_ghz, angle_deg=0)
        implied = bare.completed(detector.name, 0).fwhm_arcmin
        beams += _set(entry, f"simulation.focal_plane.{detector.name}", fwhm_arcmin=implied)
    if sky.map:
        # Even `true` misleads here, but a resolved configuration has it among all the other keys.
        typed = set() if sky.model_fields_set >= _SKY_KEYS else sky.model_fields_set
        parts = [f"{path}.{k}" for k in ("cmb", "galaxy") if k in typed or not getattr(sky, k)]
        why = f"{path}.map is the whole sky, as the detectors see it"
        yield parts + seed + ([] if sky.continuous else beams), why, "remove the map"
        yield from _sky_file(sky.map, f"{path}.map")
    elif not (sky.cmb or sky.galaxy) or not (sky.intensity or sky.polarization):
        yield seed + beams, "the simulated sky is empty", f"turn its parts on in {path}"


def _sky_file(file: MapFile, path: str) -> Iterator[_Unused]:
    if file.unit and kelvin_per_unit(file.unit):
        why = f"a map in {file.unit} needs no conversion"
        yield _set(file, path, "frequency_ghz"), why, "give a unit such as uK_RJ"
    if file.column and len(file.column) == 1 and file.column[0].upper() != "SIGNAL":
        yield _set(file, path, "convention"), "the map has no U", "name three columns"


def _stages(config: Config) -> Iterator[_Unused]:
    destriping, calibration = config.destriping, config.calibration
    has_templates = config.fits_templates
    stages = ["destriping", "calibration"]
    if calibration.method == "none" and not has_templates:
        stages.pop()
        keys = _set(
            calibration,
            "calibration",
            *("calibrator", "tolerance", "max_iterations", "mask"),
            nside=config.rings.nside,
            polarization_nside=calibration.nside,
        )
        yield keys, "calibration.method is none", "choose joint or per_detector"
    for name in stages:
        stage = getattr(config, name)
        yield from _mask(stage.mask, f"{name}.mask")
        if stage.polarization_nside is None:
            continue
        keys = _set(stage, name, polarization_nside=stage.nside)
        if not _is_polarized(config):
            yield keys, "no detector is polarized", "give the detectors' efficiency"
        elif name == "calibration" and calibration.method == "per_detector" and not has_templates:
            yield keys, "method: per_detector fits the intensity alone", "choose joint"
    if destriping.weights == "horn" and len(set(config.horns.values())) == len(config.detectors):
        yield ["destriping.weights"], "no two detectors share a horn", "give each detector's horn"
    if isinstance(prior := destriping.noise, NoisePrior) and not (prior.alpha and prior.f_knee):
        keys = _set(prior, "destriping.noise", "f_min", "form")
        keys += ["destriping.baseline_s"] if destriping.baseline_s else []
        yield keys, "the noise is white", "give alpha and f_knee"
    if destriping.solver == "direct":
        covariance = config.covariance.offsets or config.covariance.map_nside
        takes_steps = calibration.method == "joint" or has_templates or covariance
        keys = _set(destriping, "destriping", "tolerance", *([] if takes_steps else ["max_steps"]))
        yield keys, "destriping.solver is direct", "choose cg"


def _mask(mask: MapFile | RankedMask | None, path: str) -> Iterator[_Unused]:
    if isinstance(mask, MapFile):
        keys = _set(mask, path, "unit", "frequency_ghz", "convention")
        cure = "give the file as the template of a mask with a masked_fraction"
        yield keys, "a mask holds plain numbers from 0 to 1", cure
    elif mask and not mask.masked_fraction:
        yield _set(mask, path, "rank_by", "template"), "masked_fraction is 0", "raise that"
    elif mask and mask.template:
        yield from _sky_file(mask.template, f"{path}.template")


def _is_polarized(config: Config) -> bool:
    return any(detector.efficiency for detector in config.detectors)


def _maps(config: Config) -> Iterator[_Unused]:
    maps, covariance = config.maps, config.covariance
    if not any(split.offsets == maps.split_offsets for split in maps.splits):
        why = "every split has offsets of its own choice" if maps.splits else "there is no split"
        yield _set(maps, "maps", "split_offsets"), why, "list one in maps.splits"
    holds_u = [maps.polarization, covariance.map_nside and covariance.polarization]
    if not (_is_polarized(config) and any([*holds_u, *(s.polarization for s in maps.splits)])):
        yield _set(maps, "maps", "convention"), "no map holds U", "map polarization"


def _products(config: Config) -> Iterator[_Unused]:
    campaign, covariance, simulation = config.monte_carlo, config.covariance, config.simulation
    can_study = simulation and not simulation.sky.map and simulation.dipole == "total"
    if not can_study:
        why = "studies need a simulation with its own sky and both dipoles"
        yield (
            _set(config.studies, "studies", *_keys(config.studies)),
            why,
            "start from their preset",
        )

    noise = [simulation.campaign_noise if simulation else NoiseShape(alpha=0)]
    draws = _set(campaign, "monte_carlo", seed=simulation.seed if simulation else 1, noise=noise)
    if not campaign.realizations:
        keys = draws + _set(campaign, "monte_carlo", *_keys(campaign, but=("seed", "noise")))
        for_studies = ("monte_carlo.seed", "monte_carlo.batch_size") if can_study else ()
        # The presets choose the method before anyone asks for realizations.
        keys = [key for key in keys if key not in (*for_studies, "monte_carlo.method")]
        # A configuration that the first release resolved spells out this size.
        keys = [key for key in keys if (key, campaign.batch_size) != ("monte_carlo.batch_size", 50)]
        yield keys, "monte_carlo.realizations is 0", "raise that"
    elif not campaign.noise_scale:
        if campaign.cmb == "vary" or campaign.faults:
            draws = [key for key in draws if key != "monte_carlo.seed"]
        yield draws, "monte_carlo.noise_scale is 0", "raise that"
    elif campaign.noise != noise:
        for index, model in enumerate(campaign.noise or []):
            if isinstance(model, NoiseShape):
                yield from _white_noise(model, f"monte_carlo.noise[{index}]")

    if not covariance.offsets:
        keys = _set(covariance, "covariance", "bin_rings")
        yield keys, "covariance.offsets is false", "set that to true"
    if not (covariance.offsets or covariance.map_nside):
        keys = _set(covariance, "covariance", "detectors", "polarization")
        yield keys, "no covariance is asked for", "give covariance.offsets or map_nside"


def _keys(section: Settings, but: Iterable[str] = ()) -> list[str]:
    return [key for key in type(section).model_fields if key not in but]
