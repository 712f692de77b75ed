"""What a campaign varies besides the noise, and how its spectra are taken."""

from functools import cached_property
from typing import Any

import numpy as np

from polkapix.config.campaign import Fault, TemplateFault
from polkapix.config.stages import SkyModelSettings
from polkapix.config.templates import is_fitted
from polkapix.errors import PolkapixError, prefixed
from polkapix.formats.spectra_files import read_cmb_spectra
from polkapix.model.templates import template_of
from polkapix.montecarlo.estimator import can_decouple
from polkapix.planning.plan import Plan
from polkapix.planning.plan_rings import dump
from polkapix.planning.tasks import Task, fingerprint
from polkapix.products.spectra import largest_multipole
from polkapix.timelines.beams import BEAM_KINDS

_SIZES = {"spread", "shared_spread", "mean"}
_NARROWEST_USUAL_BAND, _USUAL_BANDS = 4, 16


class Draws:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.wanted = plan, plan.config.monte_carlo

    @cached_property
    def cmb(self) -> dict[str, Any] | None:
        config, wanted = self.plan.config, self.wanted
        if wanted.cmb == "fixed":
            return None
        if wanted.stage == "destriping" and config.fits_templates:
            raise PolkapixError(
                "monte_carlo.stage: destriping cannot make the templates anew for each CMB: use "
                "full, or cmb: fixed"
            )
        if wanted.foregrounds and config.simulation:
            raise PolkapixError(
                "monte_carlo.foregrounds: a simulation has its own: give them in simulation.sky"
            )
        if wanted.cmb_spectra:
            with prefixed("monte_carlo.cmb_spectra"):
                read_cmb_spectra(wanted.cmb_spectra)
        given = wanted.cmb_fwhm_arcmin
        fwhm = self._usual_beam() if given is None else given
        return {"spectra": wanted.cmb_spectra, "nside": self.nside, "fwhm_arcmin": fwhm}

    @property
    def files(self) -> list[dict[str, Any]]:
        return [fingerprint(self.wanted.cmb_spectra)] if self.wanted.cmb_spectra else []

    @cached_property
    def nside(self) -> int:
        """Of the CMB, and of the sky that faults are made from."""
        config = self.plan.config
        if (given := self.wanted.cmb_nside) and given > config.rings.nside:
            raise PolkapixError(
                f"monte_carlo.cmb_nside: {given} is finer than rings.nside, {config.rings.nside}: "
                "lower it"
            )
        own_map = self.wanted.cmb == "fixed" and not config.simulation
        stages = ["maps"] if own_map else ["maps", *self.plan.stage_names]
        return given or max(getattr(config, name).nside for name in stages)

    @property
    def is_continuous(self) -> bool:
        """Whether each CMB is to vary inside the pixels as a simulation's own sky does."""
        simulation = self.plan.config.simulation
        return bool(self.cmb and simulation and simulation.sky.continuous)

    def _usual_beam(self) -> float:
        config = self.plan.config
        beams = config.simulation.focal_plane.values() if config.simulation else config.detectors
        known = [width for each in beams if (width := getattr(each, "fwhm_arcmin", None))]
        return float(np.mean(known)) if known else 0.0

    @cached_property
    def faults(self) -> list[dict[str, Any]]:
        """As `Variation` takes them, with the name of each as its `label`."""
        return [self._settings(fault) | {"label": fault.label} for fault in self.wanted.faults]

    def _settings(self, fault: Fault) -> dict[str, Any]:
        if not isinstance(fault, TemplateFault):
            return dump(fault)
        return self.template(self._drawn(fault).label) | dump(fault, include=_SIZES)

    def template(self, label: str) -> dict[str, Any]:
        """The settings of the analysis's, or of a fault's."""
        return next(each for each in self.carrier.templates if template_of(each).name == label)

    @property
    def sky_nside(self) -> int:
        """0 if only the noise varies."""
        return self.nside if self.cmb or self.faults else 0

    @cached_property
    def scene(self) -> dict[str, Any] | None:
        """All that the rings without noise need to know of the draws."""
        if not self.sky_nside:
            return None
        use_sky = any(template_of(f).uses_sky for f in self.faults if f["kind"] != "gain_drift")
        own = {"varies": bool(self.cmb), "faults": bool(self.faults), "faults_use_sky": use_sky}
        return own | {"nside": self.nside}

    def fitted_as(self, fault: TemplateFault) -> str | None:
        """The name of the analysis's template for it, if there is one."""
        drawn = self._drawn(fault).model_copy(update={"name": None})
        for each in filter(is_fitted, self.plan.config.templates):
            alike = each.kind != "sky" and each.model_copy(update={"name": None}) == drawn
            if alike or (each.label, each.kind) == (fault.label, drawn.kind):
                return each.label
        return None

    def drawn_as(self, fault: TemplateFault) -> str:
        return self._drawn(fault).label

    def _drawn(self, fault: TemplateFault) -> Any:
        """A fault that only names one of the analysis's templates has that one's settings."""
        own = fault.template
        namesake = next((t for t in self.plan.config.templates if t.label == own.label), None)
        if namesake is None:
            return own
        bare = dump(own, exclude_defaults=True).keys() <= {"kind", "name"}
        if namesake == own or (bare and namesake.kind == own.kind):
            return namesake
        return own.model_copy(update={"name": f"{own.label[:34]}.drawn"})

    @cached_property
    def carrier(self) -> Plan:
        """A plan that has the faults' templates too, so that its rings carry their columns."""
        config = self.plan.config
        drawn = (self._drawn(f) for f in self.wanted.faults if isinstance(f, TemplateFault))
        further = [each for each in drawn if each not in config.templates]
        placed = self.is_continuous or any(each.kind in BEAM_KINDS for each in further)
        if not further and placed <= bool(config.rings.subpixel):
            return self.plan
        method = config.calibration.method.replace("per_detector", "joint")
        with prefixed("monte_carlo.faults"):
            return self.plan.variation(
                templates=[dump(each) for each in (*config.templates, *further)],
                rings={"subpixel": placed or config.rings.subpixel},
                calibration={"method": method, "polarization_nside": "same"},
            )

    @cached_property
    def estimator(self) -> dict[str, Any] | None:
        bands, lmax = self.wanted.bands, largest_multipole(self.plan.projection["nside"])
        if not (bands or self.mask):
            return None
        if not isinstance(bands, list):
            width = bands or max(lmax // _USUAL_BANDS, _NARROWEST_USUAL_BAND)
            bands = [*range(2, max(lmax + 2 - width, 3), width), lmax + 1]
        if bands[-1] > lmax + 1:
            raise PolkapixError(
                f"monte_carlo.bands: the spectra end at ℓ = {lmax}, twice maps.nside, so the last "
                f"edge can be {lmax + 1} at most, not {bands[-1]}"
            )
        return {"edges": bands, "decoupled": can_decouple()}

    @cached_property
    def mask(self) -> Task | None:
        nside = self.plan.projection["nside"]
        return self.plan.mask(SkyModelSettings.model_construct(nside=nside, mask=self.wanted.mask))

    def warnings(self) -> list[str]:
        found, simulation = [], self.plan.config.simulation
        if self.mask and not can_decouple():
            found.append(
                "monte_carlo.mask: NaMaster is not installed, so the campaign's spectra are only "
                "divided by the sky fraction, and the mask mixes their multipoles, and E with B: "
                "install pymaster to decouple them."
            )
        if self.wanted.cmb == "vary" and simulation and simulation.sky.map:
            found.append(
                "monte_carlo.cmb: each CMB is added to simulation.sky.map, which stays as it is: "
                "if that map holds a CMB, give its foregrounds alone, as simulation.sky.components."
            )
        return found
