"""The whole configuration, and the rules that tie its sections together."""

import re
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from polkapix.config.base import Keyword, Positive, Settings
from polkapix.config.beam import BeamMoments
from polkapix.config.campaign import MonteCarloSettings
from polkapix.config.inputs import SolarVelocity, TimelineFiles
from polkapix.config.noise import NoiseShape
from polkapix.config.simulation import (
    PAPER_EFFICIENCIES,
    FocalPlaneEntry,
    SimulationSettings,
)
from polkapix.config.stages import (
    CalibrationSettings,
    ClusterSettings,
    CovarianceSettings,
    DestripingSettings,
    MapSettings,
    RingSettings,
    SkyModelSettings,
    StudySettings,
)
from polkapix.config.templates import (
    SkyTemplateSettings,
    TemplateSettings,
    check_prior,
    check_templates,
    is_fitted,
)
from polkapix.errors import listing
from polkapix.limits import MAX_DETECTORS, MAX_TEMPLATES
from polkapix.rings.stretches import BASELINE_TOLERANCE
from polkapix.sphere.solar import SOLAR_DIPOLES
from polkapix.timelines.beams import BEAM_KINDS, beam_fault
from polkapix.timelines.detector import (
    HIGHEST_GHZ,
    LOWEST_GHZ,
    WIDEST_FWHM_ARCMIN,
    Detector,
    horn_of,
)

Model = TypeVar("Model", bound=Settings)
SkyStage = TypeVar("SkyStage", bound=SkyModelSettings)


class DetectorSettings(Settings):
    name: str
    efficiency: Annotated[float, Field(ge=0, le=1)] | None = None
    sigma: Positive | None = None
    gain: float | None = None
    angle_deg: float | None = None
    frequency_ghz: Annotated[float, Field(ge=LOWEST_GHZ, le=HIGHEST_GHZ)] | None = None
    horn: Annotated[str, Field(min_length=1, coerce_numbers_to_str=True)] | None = None
    fwhm_arcmin: Annotated[float, Field(gt=0, le=WIDEST_FWHM_ARCMIN)] | None = None
    beam_moments: BeamMoments | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: Any) -> Any:
        return {"name": given} if isinstance(given, str | int) else given

    @field_validator("name")
    @classmethod
    def _plain_name(cls, name: str) -> str:
        # FITS holds ASCII and drops outer spaces; spreadsheets run a cell that starts with =+-@.
        if not re.fullmatch(r"(?![-=+@ ])[ -~]{1,32}(?<! )", name):
            raise ValueError(
                f"use 1 to 32 ASCII characters, the first not one of =+-@, not {name!r}"
            )
        return name

    @field_validator("gain")
    @classmethod
    def _not_zero(cls, gain: float | None) -> float | None:
        if gain == 0:
            raise ValueError("cannot be 0: leave it out to have it estimated")
        return gain


SolarDipole = Annotated[
    Annotated[Literal["planck2018", "wmap5"], Keyword, Tag("<name>")]
    | Annotated[SolarVelocity, Tag("<values>")],
    Discriminator(lambda given: "<values>" if isinstance(given, dict | Settings) else "<name>"),
]


class Config(Settings):
    """As a user writes it. `resolved` fills in what follows from the rest."""

    output: Annotated[str, Field(min_length=1)] = "results/run"
    detectors: Annotated[list[DetectorSettings], Field(max_length=MAX_DETECTORS)] = Field(
        default_factory=list
    )
    detector_table: str | None = None
    timelines: TimelineFiles | None = None
    simulation: SimulationSettings | None = None
    solar_dipole: SolarDipole = "planck2018"
    rings: RingSettings = RingSettings()
    destriping: DestripingSettings = DestripingSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    templates: Annotated[list[TemplateSettings], Field(max_length=MAX_TEMPLATES)] = Field(
        default_factory=list
    )
    maps: MapSettings = MapSettings()
    monte_carlo: MonteCarloSettings = MonteCarloSettings()
    covariance: CovarianceSettings = CovarianceSettings()
    studies: StudySettings = StudySettings()
    cluster: ClusterSettings = ClusterSettings()

    @field_validator("detectors", mode="before")
    @classmethod
    def _one_as_list(cls, given: Any) -> Any:
        return [given] if isinstance(given, str | dict) else given

    @field_validator("output")
    @classmethod
    def _plain_path(cls, path: str) -> str:
        if set(path) & set("{}\n\r\0"):
            raise ValueError("Snakemake reads braces as wildcards: use a path on one line without")
        return path

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.timelines is None) == (self.simulation is None):
            raise ValueError("give either timelines: or simulation:, and not both")
        if self.timelines and not self.destriping.baseline_s:
            self.timelines.require_rings()
        return self

    @property
    def dipole(self) -> str:
        source = self.timelines or self.simulation
        assert source is not None
        return source.dipole

    @property
    def solar_velocity(self) -> tuple[float, float, float]:
        if isinstance(dipole := self.solar_dipole, str):
            return SOLAR_DIPOLES[dipole]
        return dipole.speed_km_s, dipole.longitude_deg, dipole.latitude_deg

    @property
    def horns(self) -> dict[str, str]:
        """By detector."""
        return {d.name: horn_of(Detector(d.name, horn=d.horn)) for d in self.detectors}

    @property
    def fits_templates(self) -> bool:
        """The sky inside the pixels counts as one."""
        return bool(self.rings.subpixel) or any(map(is_fitted, self.templates))

    @property
    def beam_widths(self) -> dict[str, float | None]:
        """By detector, the stated FWHM in arcmin, or else the simulated one."""
        simulated = self.simulation.focal_plane if self.simulation else {}
        return {
            d.name: d.fwhm_arcmin or getattr(simulated.get(d.name), "fwhm_arcmin", None) or None
            for d in self.detectors
        }

    @property
    def sky_templates(self) -> list[SkyTemplateSettings]:
        return [each for each in self.templates if isinstance(each, SkyTemplateSettings)]

    @property
    def timeline_columns(self) -> list[str]:
        """Those that templates need."""
        return sorted({each.column for each in self.templates if hasattr(each, "column")})

    def resolved(self) -> "Config":
        """With every implied value written out. Raises ValueError, naming the key."""
        detectors, nside = _detectors(self), self.rings.nside
        simulation = self.simulation and _simulation(self.simulation, detectors, nside)
        maps, campaign = self.maps, self.monte_carlo
        implied = {"offsets": maps.split_offsets, "polarization": maps.polarization}
        splits = [_filled(split, name=split.kind, **implied) for split in maps.splits]
        maps = _filled(maps, nside=nside).model_copy(update={"splits": splits})
        noise = simulation.campaign_noise if simulation else NoiseShape(alpha=0)
        of_beams = any(template.kind in BEAM_KINDS for template in self.templates)
        sections = {
            "rings": _filled(self.rings, subpixel=of_beams),
            "detectors": detectors,
            "simulation": simulation,
            "destriping": _sky_stage(_with_baselines(self.destriping), nside),
            "calibration": _sky_stage(_patient(self.calibration, of_beams), nside),
            "maps": maps,
            "monte_carlo": _filled(
                campaign, seed=simulation.seed if simulation else 1, noise=[noise]
            ),
        }
        config = self.model_copy(update=sections)
        for check in (_check_resolutions, _check_dipole, _check_names, _check_noise, _check_terms):
            check(config)
        return config


def _filled(section: Model, **implied: Any) -> Model:
    missing = {key: value for key, value in implied.items() if getattr(section, key) is None}
    return section.model_copy(update=missing)


def _sky_stage(stage: SkyStage, nside: int) -> SkyStage:
    stage = _filled(stage, nside=nside)
    same = stage.polarization_nside == "same"
    return stage.model_copy(update={"polarization_nside": stage.nside}) if same else stage


def _with_baselines(stage: DestripingSettings) -> DestripingSettings:
    if not stage.baseline_s:
        return stage
    usual = {} if "tolerance" in stage.model_fields_set else {"tolerance": BASELINE_TOLERANCE}
    return _filled(stage, noise="measured").model_copy(update=usual)


def _detectors(config: Config) -> list[DetectorSettings]:
    if not config.detectors and not config.simulation:
        raise ValueError("detectors: list them, each with its name and efficiency")
    known = PAPER_EFFICIENCIES | {"217-1": 0.0} if config.simulation else {}
    listed = config.detectors or [DetectorSettings(name=name) for name in PAPER_EFFICIENCIES]
    detectors = [_filled(d, efficiency=known.get(d.name)) for d in listed]
    if unknown := [d.name for d in detectors if d.efficiency is None]:
        raise ValueError(f"detectors: give the efficiency of {listing(unknown)}; 0 is total power")
    first = {d.name.lower(): d for d in reversed(detectors)}
    if twice := [d.name for d in detectors if first[d.name.lower()] is not d]:
        raise ValueError(f"detectors: {listing(twice)} is listed twice; letter case does not count")
    return detectors


def _simulation(
    simulation: SimulationSettings, detectors: list[DetectorSettings], nside: int
) -> SimulationSettings:
    if strays := set(simulation.focal_plane) - {d.name for d in detectors}:
        raise ValueError(f"simulation.focal_plane: {listing(sorted(strays))} is not in detectors")
    focal_plane = {
        d.name: _filled(
            simulation.focal_plane.get(d.name, FocalPlaneEntry()),
            angle_deg=d.angle_deg,
            frequency_ghz=d.frequency_ghz,
            fwhm_arcmin=d.fwhm_arcmin,
            beam_moments=d.beam_moments,
        ).completed(d.name, d.efficiency or 0)
        for d in detectors
    }
    sky = _filled(simulation.sky, seed=simulation.seed, nside=None if simulation.sky.map else nside)
    return simulation.model_copy(update={"sky": sky, "focal_plane": focal_plane})


def _check_resolutions(config: Config) -> None:
    def value(key: str) -> int:
        section, name = key.split(".")
        return getattr(getattr(config, section), name) or 0

    for key, limit in {
        "destriping.nside": "rings.nside",
        "calibration.nside": "rings.nside",
        "maps.nside": "rings.nside",
        "destriping.polarization_nside": "destriping.nside",
        "calibration.polarization_nside": "calibration.nside",
        "covariance.map_nside": "rings.nside",
        "monte_carlo.covariance_nside": "maps.nside",
    }.items():
        if value(key) > value(limit):
            raise ValueError(f"{key}: {value(key)} is finer than {limit}, {value(limit)}: lower it")


def _check_dipole(config: Config) -> None:
    calibrated = config.calibration.method != "none"
    if calibrated and config.dipole != "total":
        raise ValueError(
            f"calibration.method: data with dipole: {config.dipole} hold no orbital dipole to "
            "calibrate on, so set method: none"
        )
    if config.monte_carlo.stage == "calibration" and not calibrated:
        raise ValueError(
            "monte_carlo.stage: calibration needs a calibration.method other than none"
        )
    if config.simulation and config.calibration.gain_steps > config.simulation.scan.rings:
        raise ValueError("calibration.gain_steps: more steps than the simulation has rings")


def _patient(calibration: CalibrationSettings, of_beams: bool) -> CalibrationSettings:
    """The templates of beams follow the map's finest scales, which settle slowly."""
    if not of_beams or "max_iterations" in calibration.model_fields_set:
        return calibration
    return calibration.model_copy(update={"max_iterations": 50})


def _check_terms(config: Config) -> None:
    check_templates(config.templates, config.calibration.method, bool(config.destriping.baseline_s))
    kinds = (template.kind for template in config.templates)
    if fault := beam_fault(kinds, bool(config.rings.subpixel), config.beam_widths):
        raise ValueError(f"templates: {fault}")
    try:
        check_prior(config.destriping.noise, config.calibration.method)
    except ValueError as error:
        raise ValueError(f"destriping.noise: {error}") from None
    if config.simulation and config.timeline_columns:
        raise ValueError("templates: the kind timeline reads your files, and a simulation has none")
    simulated = config.simulation.sky.component_names if config.simulation else ()
    for sky in config.sky_templates:
        if sky.map is None and sky.label not in simulated:
            known = f", or name it after a simulated component: {listing(simulated)}" * bool(
                simulated
            )
            raise ValueError(f"templates: give the map of {sky.label}{known}")
    polarized = sum(bool(d.efficiency) for d in config.detectors)
    for template in config.templates:
        if template.kind in ("angle", "efficiency") and (
            polarized < 2 or config.calibration.polarization_nside is None
        ):
            raise ValueError(
                f"templates: {template.label} compares detectors on Q and U, so it needs two "
                "polarized ones, and a calibration.polarization_nside"
            )


def _check_names(config: Config) -> None:
    sets = [names for split in config.maps.splits for names in (split.sets or {}).values()]
    known = [d.name for d in config.detectors]
    for key, named in {
        "maps.splits": [name for names in sets for name in names],
        "covariance.detectors": config.covariance.detectors or [],
    }.items():
        if strays := [name for name in named if name not in known]:
            raise ValueError(f"{key}: {listing(strays)} is not among {listing(known)}")
    if len({split.name for split in config.maps.splits}) < len(config.maps.splits):
        raise ValueError("maps.splits: two splits of one kind need a name: each")
    covered = [split.name for split in config.maps.splits]
    if strays := [name for name in config.monte_carlo.splits if name not in covered]:
        raise ValueError(
            f"monte_carlo.splits: {listing(strays)} is not among [{listing(covered)}]: name splits "
            "of maps.splits"
        )
    if config.monte_carlo.splits and config.monte_carlo.stage == "calibration":
        raise ValueError("monte_carlo.splits: these need destriping, so use another stage")


def _check_noise(config: Config) -> None:
    models = config.monte_carlo.noise or []
    if len({model.label for model in models}) < len(models):
        raise ValueError("monte_carlo.noise: a model is listed twice")
    if simulation := config.simulation:
        given = [("monte_carlo", model) for model in models if isinstance(model, NoiseShape)]
        keyed = [("simulation", simulation.noise.shape), *given]
        for section, model in keyed:
            if simulation.scan.sample_rate_hz < model.least_sample_rate_hz:
                raise ValueError(
                    f"{section}.noise.f_knee: {model.f_knee:g} Hz needs a "
                    f"simulation.scan.sample_rate_hz of at least {model.least_sample_rate_hz:g}"
                )
