"""Whether the detectors agree on the sky: in its brightness, and in its polarization."""

from collections.abc import Mapping

import numpy as np

from polkapix.checks.check import Check, Suspect
from polkapix.checks.slopes import Slope, slopes_by_detector
from polkapix.errors import listing
from polkapix.fit.residuals import Residuals
from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import QUAD, load, quad, store
from polkapix.operators.sky_fit import span

_LEAST_BANDPASS, _LEAST_ANGLE_DEG, _LEAST_EFFICIENCY = 5e-4, 0.1, 4e-3
_LEAST_POLARIZED_WEIGHT = 0.7


class SkyTerms:
    """Slopes by detector, and each pixel's χ², from one pass over the residuals."""

    def __init__(self, residuals: Residuals) -> None:
        entries, sky, weight = residuals.entries, residuals.operator.sky, residuals.weight
        self.ring_list, self._efficiency = entries.ring_list, entries.efficiency
        self.pixel_chi_square, used = np.zeros(entries.pixels.size), residuals.operator.used_pixels
        stokes = residuals.sky - [np.mean(residuals.where_used(residuals.sky[:, 0])), 0, 0]
        inputs = entries.geometry, entries.start, used, stokes, weight, residuals.values
        patches, by_pixel = sky.patches, self.pixel_chi_square
        sums = sky.summed(
            (2 * weight.size, 1, QUAD),
            lambda a, b, out: _add(*inputs, patches[a], patches[b], out, by_pixel),
        ).reshape(-1, 2, QUAD)
        along, norm = (weight[:, None] * sums[:, k, :3] for k in range(2))
        self.bandpass, self.angle, self.efficiency = (
            slopes_by_detector(self.ring_list, along[:, k], norm[:, k]) for k in range(3)
        )
        hits, squares = (self.ring_list.by_detector(sums[:, k, 3]) for k in range(2))
        whole = hits * self._efficiency**2
        self.polarized_weight = np.divide(squares, whole, out=np.ones(whole.size), where=whole > 0)

    def _named(self, slopes: list[Slope], least: float, scale: float, unit: str) -> list[str]:
        pairs = zip(self.ring_list.names, slopes, strict=True)
        return [f"{name} ({scale * s.value:+.3g}{unit})" for name, s in pairs if s.beyond(least)]

    def check_bandpass(self, fitted: Mapping[str, float]) -> Suspect:
        """`fitted` has the error of each kind of template that was fitted: a mask leaves that."""
        least = max(_LEAST_BANDPASS, 4 * fitted.get("sky", 0))
        if not (named := self._named(self.bandpass, least, 100, "%")):
            return Suspect(Check.ok("bandpass", "All detectors see the bright sky alike."))
        cure = "add {kind: sky, name: dust, map: FILE} to templates"
        if "sky" in fitted:
            cure = "the sky templates lack a component, or their maps are not this sky's"
        message = (
            f"The bright sky is not the same for {listing(named)} as for the others, which leaks "
            f"into Q and U. A bandpass mismatch does this: {cure}."
        )
        return Suspect(Check.warning("bandpass", message), sum(s.explained for s in self.bandpass))

    def check_polarizers(self, fitted: Mapping[str, float]) -> Suspect:
        least_deg = max(_LEAST_ANGLE_DEG, 4 * fitted.get("angle", 0))
        least = max(_LEAST_EFFICIENCY, 4 * fitted.get("efficiency", 0))
        turned = self._named(self.angle, np.radians(least_deg), 180 / np.pi, "°")
        scaled = self._named(self.efficiency, least, 100, "%")
        if not (turned or scaled):
            return Suspect(Check.ok("polarizers", "The detectors agree on the sky's polarization."))
        faults = {"angle": turned, "efficiency": scaled}
        found = " and ".join(f"the {kind} of {listing(f)}" for kind, f in faults.items() if f)
        kinds = " and ".join(f"{{kind: {kind}}}" for kind in faults if kind not in fitted)
        message = (
            f"At odds with the other detectors, roughly by this much: {found}. Check each one's "
            "angle ψ (its unit, sign and angle_deg), and that no two signals are swapped."
        ) + f" For small errors, add {kinds} to templates." * bool(kinds)
        explained = sum(s.explained for s in (*self.angle, *self.efficiency))
        return Suspect(Check.warning("polarizers", message), explained)

    def check_angle_is_steady(self) -> Check:
        low = self.polarized_weight < _LEAST_POLARIZED_WEIGHT
        if not low.any():
            return Check.ok("steady_angle", "The angle ψ hardly turns within an entry.")
        message = (
            f"The angle ψ of {listing(np.array(self.ring_list.names)[low])} turns within a pixel "
            f"of one ring, and Q and U keep only {self.polarized_weight[low].mean():.0%} of their "
            "weight. Make these rings again, and check that psi is in radians, not degrees."
        )
        return Check.warning("steady_angle", message)


@kernel
def _add(
    geometry: np.ndarray,
    start: np.ndarray,
    used: np.ndarray,
    stokes: np.ndarray,
    weight: np.ndarray,
    residual: np.ndarray,
    first: int,
    last: int,
    sums: np.ndarray,
    by_pixel: np.ndarray,
) -> None:
    """Two quads for each ring, over its hits.

    The first has the residual times the columns of bandpass, angle and efficiency, and then 1.
    The second has those columns squared, and then the squared polarization weights.
    """
    for p in range(first, last):
        if not used[p]:
            continue
        i, sky_q, sky_u, chi_square = stokes[p, 0], stokes[p, 1], stokes[p, 2], 0.0
        for e in span(start, p):
            entry, r = geometry[e], residual[e]
            hits, row = np.float64(entry.hits), 2 * np.int64(entry.segment)
            q, u = entry.hits_q * (1 / hits), entry.hits_u * (1 / hits)
            turned, scaled = 2 * (sky_u * q - sky_q * u), sky_q * q + sky_u * u
            along, squared = quad(r * i, r * turned, r * scaled, 1), q * q + u * u
            norm = quad(i * i, turned * turned, scaled * scaled, squared)
            store(sums, row, load(sums, row) + hits * along)
            store(sums, row + 1, load(sums, row + 1) + hits * norm)
            chi_square += weight[entry.segment] * hits * r * r
        by_pixel[p] = chi_square
