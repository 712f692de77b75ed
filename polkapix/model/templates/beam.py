"""A continuous sky through a real beam: templates made of the sky inside the pixels.

`subpixel` is the sky where an entry's samples lay, less its pixel's mean. Its amplitude is near 1
for a real sky, and 0 for one that is constant in its pixels. The others are a beam's small faults,
on the axes of `rings.sights`. `timelines.beams` gives their settings each detector's `fwhm_arcmin`.
"""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from threading import Lock
from typing import Any, ClassVar

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.model.entry_table import EntryTable
from polkapix.model.inside import (
    LAPLACIAN,
    SLOPES,
    STRETCHES,
    VALUE,
    Beams,
    InsidePixels,
    KnownSky,
    polarizer_and_axis,
    stretch_map,
)
from polkapix.model.templates.base import Columns, Known, Revision, Template
from polkapix.model.views import EntryView, TableView
from polkapix.rings.ringset import RingList
from polkapix.sphere.cubics import relative_noise
from polkapix.sphere.resample import nside_of
from polkapix.sphere.solar import T_CMB
from polkapix.sphere.tangent import pixel_width
from polkapix.timelines.beams import PLACES

# A beam's deviation in pixel widths, if none is stated: its FWHM is then about two pixels.
_USUAL_BEAM = 0.85
# The squared coherence of the polarizers with the beams' axes, above which nothing turns them.
_STEADY = 0.9
_RADIANS_AN_ARCMIN_OF_FWHM = np.radians(1 / 60) / np.sqrt(8 * np.log(2))


class Subpixel(Template, kind="subpixel"):
    uses_sky = is_sky = True
    _what: ClassVar[int] = VALUE

    def learn(self, entries: EntryTable, sky: np.ndarray, known: Known) -> np.ndarray:
        """As `KnownSky.maps`."""
        if PLACES[0] not in entries.column_names:
            raise PolkapixError(
                f"the template {self.name} needs to know where in its pixel each entry lay: make "
                "the rings with subpixel=True"
            )
        if known.noisy is None:
            return np.array([sky, 0 * sky], np.float32)
        beam = self._common_beam(entries.nside) / pixel_width(entries.nside)
        noise = [relative_noise(*each, beam) for each in zip(*known.noisy, strict=True)]
        return np.array([known.noisy.stokes, noise], np.float32)

    def columns(self, ring_list: RingList, sky: Any, learnt: np.ndarray) -> Columns:
        return self._columns(ring_list, learnt, False)

    def regressors(self, entries: EntryTable, sky: Any, learnt: np.ndarray) -> Columns:
        """A fault's column is a smooth sky too, whose variation inside a pixel the map takes up.

        To regress on that would understate the errors, and let in those of the cubics.
        """
        return self._columns(entries.ring_list, learnt, not self.is_sky)

    def over_pixels(self, ring_list: RingList, learnt: np.ndarray) -> Columns:
        """A fault's `regressors`, for any rings."""
        return self._columns(ring_list, learnt, True)

    def _columns(self, ring_list: RingList, learnt: np.ndarray, over_pixel: bool) -> Columns:
        own_nside = nside_of(learnt)
        known = KnownSky.of(learnt, self._common_beam(own_nside))
        inside, first = cache(partial(InsidePixels.of, known)), Lock()
        scale = self._scale(self._beams(own_nside, len(ring_list.names)))
        scale, beams = scale.astype(np.float32)[ring_list.detector], self._by_ring(ring_list)

        def columns(view: EntryView) -> Sequence[np.ndarray]:
            if PLACES[0] not in view.columns:
                raise PolkapixError(
                    "the solution is of rings with subpixel: make these with it, or solve on them"
                )
            with first:
                pixels = inside(view.nside, self.settings.get("map_nside"))
            seen = pixels.seen(view, self._what, beams, over_pixel)
            return list(seen if self._what == VALUE else seen * scale[view.ring_row])

        return columns

    def _scale(self, beams: np.ndarray) -> np.ndarray:
        """By detector: what takes the sky's derivatives to columns."""
        return np.ones(beams.size)

    def _by_ring(self, ring_list: RingList) -> Beams:
        return Beams()

    def _common_beam(self, nside: int) -> float:
        stated = [fwhm for fwhm in self.settings.get("fwhm_arcmin") or () if fwhm]
        usual = _USUAL_BEAM * pixel_width(nside)
        return float(np.mean(stated) * _RADIANS_AN_ARCMIN_OF_FWHM) if stated else usual

    def _beams(self, nside: int, count: int) -> np.ndarray:
        """By detector, the deviation in radians."""
        common, stated = self._common_beam(nside), self.settings.get("fwhm_arcmin") or [0] * count
        return np.array([(fwhm or 0) * _RADIANS_AN_ARCMIN_OF_FWHM or common for fwhm in stated])


class Pointing(Subpixel, kind="pointing"):
    """The true line of sight less the stated one. It moves the dipole as well as the sky."""

    unit = "arcsec"
    sums_to_zero, is_sky, _what = True, False, SLOPES

    @property
    def part_names(self) -> Sequence[str]:
        return ["x", "y"]

    def _scale(self, beams: np.ndarray) -> np.ndarray:
        return np.full(beams.size, np.radians(1 / 3600))

    def revised(
        self, entries: EntryTable, sky: Any, learnt: Any, amplitudes: Mapping[str, np.ndarray]
    ) -> Revision:
        """The slopes are taken half way along the shift and through the beam as it is fitted, which
        makes the term right to second order."""
        shapes = np.zeros((len(amplitudes["pointing"]), 5))
        shapes[:, :2] = amplitudes["pointing"] * np.radians(1 / 3600) / 2
        if amplitudes.keys() & {"beam_width", "ellipticity"}:
            variance = self._beams(1, len(shapes))[:, None] ** 2 / 100
            shapes[:, 2:3] = 2 * variance * amplitudes.get("beam_width", 0)
            shapes[:, 3:] = variance * amplitudes.get("ellipticity", 0)
        return Revision({"shapes": shapes.tolist()})

    def _by_ring(self, ring_list: RingList) -> Beams:
        beams, shapes = Beams(T_CMB * ring_list.table["beta"]), self.settings.get("shapes")
        return beams._replace(shapes=np.array(shapes)[ring_list.detector]) if shapes else beams


class BeamWidth(Subpixel, kind="beam_width"):
    """The true FWHM over the stated one, less 1. A Gaussian's variance adds half the Laplacian."""

    unit = "per cent"
    sums_to_zero, is_sky, _what = True, False, LAPLACIAN
    largest_error = 10.0

    def _scale(self, beams: np.ndarray) -> np.ndarray:
        return beams**2 / 100


class Ellipticity(Subpixel, kind="ellipticity"):
    """e cos 2α and e sin 2α, for an axis ratio of 1 + e and a long axis at α from x towards y."""

    unit = "per cent"
    is_sky, _what = False, STRETCHES
    largest_error = 10.0

    @property
    def part_names(self) -> Sequence[str]:
        return ["plus", "cross"]

    def _scale(self, beams: np.ndarray) -> np.ndarray:
        return beams**2 / 200

    def revised(
        self, entries: EntryTable, sky: Any, learnt: Any, amplitudes: Mapping[str, np.ndarray]
    ) -> Revision:
        """With no plate, long axes that turn with the polarizers give just what Q and U do.

        The fit leaves that mode alone. The map sets it, if it explains most of Q and U.
        """
        nside, count = entries.nside, len(entries.ring_list.names)
        if len(sky.noisy.weight) == 1:
            return Revision({"tied": []})
        if (tied := self.settings.get("tied")) is None:
            mode = _polarizers(entries) / self._scale(self._beams(nside, count))
            both = [np.column_stack([each.real, each.imag]) for each in (mode, 1j * mode)]
            tied = [each.tolist() for each in both if each.any()]
        if not tied:
            return Revision({"tied": []})
        modes = np.array(tied)
        held = np.tensordot(modes, amplitudes["ellipticity"]) / np.sum(modes[0] ** 2)
        stretches = stretch_map(KnownSky.of(learnt, self._common_beam(nside)))
        whole = sky.iqu[1] + 1j * sky.iqu[2] + (held[0] - 1j * held[1]) * stretches
        leak = _leak(whole, stretches, sky.noisy.weight[1])
        return Revision({"tied": tied}, np.tensordot([leak.real, -leak.imag] - held, modes, 1))


def _polarizers(entries: EntryTable) -> np.ndarray:
    """By detector, ε exp(2iα) for a polarizer at α from x; or zeros, if α is not steady."""
    ring_list = entries.ring_list

    def sums(view: TableView) -> np.ndarray:
        (polarizer, axis), detector = polarizer_and_axis(view), ring_list.detector[view.ring_row]
        both = polarizer * axis
        products = both.real, both.imag, np.abs(axis) ** 2, np.abs(polarizer) ** 2
        return np.array([np.bincount(detector, each, len(ring_list.names)) for each in products])

    cos, sin, of_axes, of_polarizers = entries.total(sums)
    found = (cos + 1j * sin) / np.maximum(of_axes, 1e-300)
    return found * (np.abs(found) ** 2 @ of_axes > _STEADY * of_polarizers.sum())


def _leak(polarization: np.ndarray, stretches: np.ndarray, weight: np.ndarray) -> complex:
    """The share of the stretches in Q + iU; 0 if the sky's own TE correlation could explain it."""
    weight = weight.astype(float)
    along, norm = np.vdot(stretches, weight * polarization), weight @ np.abs(stretches) ** 2
    explained, noise = abs(along) ** 2 / max(norm, 1e-300), 2 * np.count_nonzero(weight)
    rest = weight @ np.abs(polarization) ** 2 - explained - noise
    return along / norm if explained > max(rest, 0) + 3 * np.sqrt(2 * noise) else 0j
