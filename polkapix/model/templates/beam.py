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
from polkapix.model.inside import LAPLACIAN, SLOPES, STRETCHES, VALUE, Beams, InsidePixels, KnownSky
from polkapix.model.templates.base import Columns, Known, Template
from polkapix.model.views import EntryView
from polkapix.rings.ringset import RingList
from polkapix.sphere.cubics import relative_noise
from polkapix.sphere.resample import nside_of
from polkapix.sphere.solar import T_CMB
from polkapix.sphere.tangent import pixel_width
from polkapix.timelines.beams import PLACES

# A beam's deviation in pixel widths, if none is stated: its FWHM is then about two pixels.
_USUAL_BEAM = 0.85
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
        if known.weight is None:
            return np.array([sky, 0 * sky], np.float32)
        beam, own = self._common_beam(entries.nside) / pixel_width(entries.nside), known.weight
        noise = [relative_noise(sky[k], weight, beam) for k, weight in enumerate(own)]
        return np.array([sky[: len(own)], noise], np.float32)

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

    def beside(self, amplitudes: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """The slopes are taken half way along the shift and through the beam as it is fitted, which
        makes the term right to second order."""
        shapes = np.zeros((len(amplitudes["pointing"]), 5))
        shapes[:, :2] = amplitudes["pointing"] * np.radians(1 / 3600) / 2
        if amplitudes.keys() & {"beam_width", "ellipticity"}:
            variance = self._beams(1, len(shapes))[:, None] ** 2 / 100
            shapes[:, 2:3] = 2 * variance * amplitudes.get("beam_width", 0)
            shapes[:, 3:] = variance * amplitudes.get("ellipticity", 0)
        return {"shapes": shapes.tolist()}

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
