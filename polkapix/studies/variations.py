"""The paper's studies, each a set of variations of one configuration. Nothing here computes."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from polkapix.config.noise import NoiseShape
from polkapix.config.schema import Config
from polkapix.loading.configuration import merged, varied

NOISE_MODELS = (
    NoiseShape(alpha=0),
    NoiseShape(alpha=2, f_knee=0.01),
    NoiseShape(alpha=2, f_knee=0.1),
    NoiseShape(alpha=1, f_knee=0.1),
)
METHODS = ("per_detector", "joint")
_COVARIANCE_BINS = 100
_NO_SKY = {"cmb": False, "galaxy": False}
# One realization with no noise shows a bias by itself.
_NOISELESS = {"realizations": 1, "noise_scale": 0, "method": "full"}


class Variation(NamedTuple):
    """`facts` say what is varied, for the study's figures."""

    config: Config
    product: Literal["campaign", "covariance", "run"]
    facts: dict[str, Any]


def _mask(fraction: float, rank_by: str = "intensity") -> dict[str, Any]:
    return {"masked_fraction": fraction, "rank_by": rank_by}


def _sky_model(nside: int, polarized: bool = True) -> dict[str, Any]:
    return {"nside": nside, "polarization_nside": nside if polarized else None}


def _paper_settings(base: Config, changes: dict[str, Any]) -> Config:
    """The base's detectors, scan, seeds and resolutions, with the rest as the paper has it."""
    settings: dict[str, Any] = {
        "detector_table": None,
        "simulation": {
            "write_timelines": False,
            "gain_drift": {"amplitude": 0},
            "sky": dict.fromkeys(("cmb", "galaxy", "intensity", "polarization"), True),
        },
        "destriping": {"mask": _mask(0.05)},
        "calibration": {
            "mask": _mask(0.2),
            "method": "per_detector",
            "calibrator": "total",
            "gain_steps": 1,
        },
        "maps": {"splits": [], "solar_dipole": "remove", "convention": "cosmo"},
        "monte_carlo": {
            "realizations": base.studies.realizations,
            "first_index": 0,
            "noise": "white",
            "noise_scale": 1,
            "stage": "full",
            "spectra": True,
            "keep_maps": False,
            "keep_offsets": False,
            "splits": [],
            "covariance_nside": None,
            "cmb": "fixed",
            "faults": [],
            **dict.fromkeys(("cmb_spectra", "cmb_nside", "cmb_fwhm_arcmin", "foregrounds")),
            **dict.fromkeys(("mask", "bands")),
        },
        "covariance": {
            "offsets": False,
            "map_nside": None,
            "detectors": None,
            "polarization": True,
        },
    }
    return varied(base, **merged(settings, changes))


def _campaign(base: Config, facts: dict[str, Any], **changes: Any) -> Variation:
    return Variation(_paper_settings(base, changes), "campaign", facts)


def _nsides(base: Config, finest: int | None) -> list[int]:
    assert finest is not None
    return sorted({max(finest >> k, 1) for k in range(base.studies.variations)})


def _some(base: Config, values: tuple[float, ...]) -> list[float]:
    """As many as the configuration asks for; the most telling come first."""
    return sorted(values[: base.studies.variations])


def scan(base: Config) -> list[Variation]:
    return [Variation(base, "run", {})]


def destriping(base: Config) -> list[Variation]:
    def variation(group: str, label: str, settings: dict[str, Any], cmb: bool = True) -> Variation:
        sky = {"sky": {"nside": base.rings.nside, "cmb": cmb}}
        changes = {
            "simulation": sky,
            "destriping": settings,
            "monte_carlo": {"stage": "destriping"},
        }
        return _campaign(base, {"group": group, "label": label}, **changes)

    finest = base.maps.nside
    return [
        *(
            # In coarse pixels the CMB's gradients would hide what a mask does about the Galaxy's.
            variation("mask, Galaxy alone", f"{fraction:.0%}", {"mask": _mask(fraction)}, cmb=False)
            for fraction in _some(base, (0, 0.05, 0.25, 0.15, 0.1))
        ),
        *(
            variation("intensity nside, polarization neglected", f"nside {n}", _sky_model(n, False))
            for n in _nsides(base, finest)
        ),
        *(
            variation(
                "polarization nside", f"nside {n}", {"nside": finest, "polarization_nside": n}
            )
            for n in _nsides(base, finest)
        ),
    ]


def covariance(base: Config) -> list[Variation]:
    assert base.simulation is not None
    bins = max(base.simulation.scan.rings // _COVARIANCE_BINS, 1)
    quiet = {"simulation": {"noise": {"sigma": 0}}, "calibration": {"method": "none"}}
    sigma = base.simulation.noise.sigma or base.simulation.scan.paper_depth_sigma
    single = {
        "detectors": [{"name": "217-1", "sigma": sigma, "gain": 1}],
        "simulation": {"focal_plane": {}},
    }
    four = {"detectors": [d.model_dump() | {"sigma": sigma, "gain": 1} for d in base.detectors]}

    def matrix(
        role: str, label: str, which: dict[str, Any], rings: int, **changes: Any
    ) -> Variation:
        changes = merged(merged(which, quiet), changes)
        changes = merged(changes, {"covariance": {"offsets": True, "bin_rings": rings}})
        return Variation(
            _paper_settings(base, changes), "covariance", {"role": role, "label": label}
        )

    count = base.studies.covariance_realizations
    campaign = {
        "realizations": count,
        "stage": "destriping",
        "spectra": False,
        "keep_offsets": True,
    }
    # Its rings are no finer than its sky model, so that the offsets' errors are noise alone.
    same = {"nside": base.destriping.nside}
    coarse = {
        "rings": same,
        "maps": same,
        "calibration": _sky_model(1),
        "simulation": {"sky": same},
    }
    return [
        *(
            matrix("nside", f"nside {n}", single, 1, destriping=_sky_model(n) | {"mask": None})
            for n in _nsides(base, base.rings.nside)
        ),
        matrix("mask", "no mask", single, bins, destriping={"mask": None}),
        matrix("mask", "20% masked", single, bins, destriping={"mask": _mask(0.2)}),
        matrix("detectors", "intensity alone", four, bins, covariance={"polarization": False}),
        matrix("detectors", "with polarization", four, bins),
        matrix("prediction", "predicted", single, bins),
        _campaign(base, {"role": "campaign"}, **merged(single, coarse), monte_carlo=campaign),
    ]


def noise(base: Config) -> list[Variation]:
    return [
        _campaign(
            base,
            {"label": model.label},
            monte_carlo={"stage": "destriping", "noise": model.model_dump()},
        )
        for model in NOISE_MODELS
    ]


def calibration(base: Config) -> list[Variation]:
    def bias(
        facts: dict[str, Any], sky: dict[str, Any], maps: bool = False, **settings: Any
    ) -> Variation:
        campaign = _NOISELESS | {"stage": "calibration", "spectra": False, "keep_maps": maps}
        return _campaign(
            base, facts, simulation={"sky": sky}, calibration=settings, monte_carlo=campaign
        )

    skies = {
        "CMB": {"galaxy": False},
        "Galaxy, Q and U": {"cmb": False, "intensity": False},
        "CMB and Galaxy": {},
    }
    return [
        *(
            bias(
                {"group": "unpolarized sky", "label": f"nside {n}", "masked": fraction},
                {"polarization": False, "nside": base.rings.nside},
                mask=_mask(fraction, "gradient"),
                **_sky_model(n),
            )
            for n in _nsides(base, base.maps.nside)
            for fraction in _some(base, (0, 0.01, 0.05))
        ),
        *(
            bias(
                {"group": "polarized sky", "label": name, "masked": fraction},
                sky,
                mask=_mask(fraction, "polarization"),
            )
            for name, sky in skies.items()
            for fraction in _some(base, (0, 0.2, 0.05, 0.1, 0.3))
        ),
        *(
            bias({"group": "dipoles alone", "label": name, "masked": 0.2}, _NO_SKY, calibrator=name)
            for name in ("total", "non_stationary", "orbital")
        ),
        *(
            bias({"group": "leakage", "label": name, "masked": 0.2}, {}, True, method=name)
            for name in METHODS
        ),
    ]


def gains(base: Config) -> list[Variation]:
    assert base.simulation is not None
    detector = base.detectors[0]
    truth = base.simulation.model_dump(include={"focal_plane": {detector.name}})
    first = {"detectors": [detector.model_dump()], "simulation": truth}
    alone = {"stage": "calibration", "spectra": False}
    count = base.studies.gain_realizations
    return [
        _campaign(
            base,
            {"label": "distribution"},
            **merged(first, {"simulation": {"sky": _NO_SKY}}),
            monte_carlo=alone | {"realizations": count},
        ),
        *(
            _campaign(
                base,
                {"label": label},
                simulation={"sky": sky},
                calibration={"mask": None},
                monte_carlo=alone | _NOISELESS | {"keep_maps": True},
            )
            for label, sky in {"CMB": {"galaxy": False}, "CMB and Galaxy": {}}.items()
        ),
    ]


def iteration(base: Config) -> list[Variation]:
    assert base.simulation is not None
    truth = base.simulation.focal_plane
    wrong = [
        d.model_dump() | {"gain": truth[d.name].true_gain * (1 + (0.05, -0.05, -0.04, 0.06)[i % 4])}
        for i, d in enumerate(base.detectors)
    ]

    def variation(role: str, method: str, model: NoiseShape, /, **campaign: Any) -> Variation:
        facts = {"role": role, "method": method, "noise": model.label}
        campaign |= {"noise": model.model_dump(), "method": "full"}
        return _campaign(
            base, facts, detectors=wrong, calibration={"method": method}, monte_carlo=campaign
        )

    return [
        each
        for method in METHODS
        for each in (
            *(variation("campaign", method, model) for model in NOISE_MODELS),
            variation("noiseless", method, NOISE_MODELS[0], **_NOISELESS),
            variation("maps", method, NOISE_MODELS[3], realizations=1, keep_maps=True),
        )
    ]


STUDIES: dict[str, Callable[[Config], list[Variation]]] = {
    study.__name__: study
    for study in (scan, destriping, covariance, noise, calibration, gains, iteration)
}
