"""The signal that a realization's own CMB and faults add to a campaign's rings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import LANES, load, store
from polkapix.kernels.prefetch import prefetch, upcoming
from polkapix.model.entry_table import EntryTable
from polkapix.model.gains import Gains
from polkapix.model.templates.base import Known
from polkapix.model.terms import FittedTemplate, Instrument, Model, Subtraction
from polkapix.model.views import RingView
from polkapix.montecarlo.draws import Draw
from polkapix.operators.coadd import seen_stokes
from polkapix.operators.entries import sort_by_pixel
from polkapix.rings.rings import Rings
from polkapix.rings.ringset import RingList, RingSet
from polkapix.sphere.pixels import nested_shift
from polkapix.sphere.resample import nside_of

Templates = tuple[FittedTemplate, ...]
# For a view of rings, values by entry in K: (entries, draws).
Signal = Callable[[RingView], np.ndarray]


@dataclass(frozen=True)
class Scene:
    """What the rings without noise hold, as far as a draw needs to know.

    nside: of all its maps. They are (3, npix), NESTED and in the rings' frame.
    sky: less the CMB, if that varies. None if no template is made from it.
    standing: the faults that the instrument always has, and that act on a new CMB too.
    stand_in: a CMB for fitted templates to be made from, whose place each draw's takes. The rings
        hold it as seen through `stand_in_faults`.
    exact: whether the signal must be made on the rings' own entries, and not on coarser ones.
    """

    nside: int
    sky: np.ndarray | None = field(default=None, repr=False)
    standing: Templates = ()
    stand_in: np.ndarray | None = field(default=None, repr=False)
    stand_in_faults: Templates = ()
    exact: bool = False


@dataclass(frozen=True)
class Observer:
    """`gains` are the true ones, and `entries` gives those at an nside, for templates to learn."""

    scene: Scene
    ring_list: RingList
    gains: Gains
    entries: Callable[[int], EntryTable]

    @classmethod
    def of(cls, scene: Scene, rings: RingSet, gains: Gains) -> "Observer":
        return cls(scene, rings.ring_list, gains, cache(partial(sort_by_pixel, rings)))

    def signal(self, draws: Sequence[Draw]) -> Signal:
        """What each of one draw, or of LANES, adds to the rings."""
        scene, count = self.scene, len(draws)
        skies = _in_lanes([draw.cmb for draw in draws], scene.stand_in)
        own = [self._templates(scene.standing + draw.faults, draw.cmb) for draw in draws]
        drifts = [draw.drift for draw in draws]
        drift = None if drifts[0] is None else np.array(drifts, np.float32).T
        common, level = self._common, self.ring_list.table["level"]

        def signal(view: RingView) -> np.ndarray:
            values = np.zeros((view.signal.size, count), np.float32)
            if skies is not None:
                _add_seen(view, skies, values)
            held = sum(sign * _negated(terms, view) for sign, terms in common)
            for lane, terms in enumerate(own):
                if terms or common:
                    values[:, lane] += held - _negated(terms, view)
            if drift is not None:
                rows = view.ring_row
                rest = ((view.signal + level[rows]) * self._inverse[rows]).astype(np.float32)
                values += drift[rows] * (values + rest[:, None])
            return values

        return signal

    def added(self, rings: RingSet, draw: Draw) -> RingSet:
        signal, gain = self.signal([draw]), np.nan_to_num(self.gains.of_ring)

        def add(first: int, block: Rings) -> Rings:
            view = RingView(block, first + np.arange(len(block)))
            values = view.signal + gain[view.ring_row] * signal(view)[:, 0]
            return replace(block, entries=block.entries._replace(signal=values.astype(np.float32)))

        return rings.mapped(add)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return self.gains.inverse

    @cached_property
    def _common(self) -> list[tuple[int, Subtraction]]:
        """With their signs, the templates' signals that the rings hold already."""
        scene = self.scene
        held = [
            (1, self._templates(scene.standing, None)),
            (1, self._templates(scene.stand_in_faults, scene.stand_in)),
            (-1, self._templates(scene.stand_in_faults, None)),
        ]
        return [(sign, terms) for sign, terms in held if terms]

    def _templates(self, templates: Templates, cmb: np.ndarray | None) -> Subtraction | None:
        if not templates:
            return None
        nside, sky = self.scene.nside, self.scene.sky
        if sky is not None and cmb is not None:
            sky = sky + cmb

        def made(each: FittedTemplate) -> FittedTemplate:
            if sky is None or not each.template.uses_sky:
                return each
            known = Known(self._inverse, each.amplitude, each.learnt)
            return replace(each, learnt=each.template.learn(self.entries(nside), sky, known))

        instrument = Instrument(self.gains, tuple(map(made, templates)), sky).for_map(nside)
        return Subtraction(Model(self.ring_list, instrument), nside)


def with_stand_in(
    rings: RingSet, gains: Gains, scene: Scene, cmb: np.ndarray, fitted: Sequence[str]
) -> tuple[RingSet, Scene]:
    """It has only such faults as the fit takes out, so that it leaves nothing in a true map.

    fitted: the kinds of the analysis's templates.
    """
    faults = tuple(_as_fitted(each) for each in scene.standing if each.settings["kind"] in fitted)
    observer = Observer.of(replace(scene, standing=faults), rings, gains)
    scene = replace(scene, stand_in=cmb, stand_in_faults=faults)
    return observer.added(rings, Draw(-1, cmb)), scene


def _as_fitted(fault: FittedTemplate) -> FittedTemplate:
    known = np.ma.masked_invalid(fault.amplitude)
    shared = known.mean(axis=0).filled(0) * fault.template.sums_to_zero
    return replace(fault, amplitude=fault.amplitude - shared)


def _negated(terms: Subtraction | None, view: RingView) -> np.ndarray:
    values = np.zeros(view.signal.size)
    if terms:
        terms.templates(view, values)
    return values


def _in_lanes(skies: Sequence[np.ndarray | None], less: np.ndarray | None) -> np.ndarray | None:
    """(3, npix) for one sky, and (npix, 3, LANES) for more."""
    if (example := less if skies[0] is None else skies[0]) is None:
        return None
    lanes = np.empty((*example.shape[::-1], len(skies)), np.float32)
    for lane, sky in enumerate(skies):
        lanes[..., lane].T[:] = (0 if sky is None else sky) - (0 if less is None else less)
    return lanes if len(skies) > 1 else np.ascontiguousarray(lanes[..., 0].T)


def _add_seen(view: RingView, skies: np.ndarray, values: np.ndarray) -> None:
    if skies.ndim == 2:
        values[:, 0] += view.seen(skies)
        return
    shift = nested_shift(view.nside, nside_of(skies.T))
    _add_lanes(skies.reshape(-1, LANES), shift, view.pixel_runs[0], *view.polarization, values)


@kernel
def _add_lanes(
    skies: np.ndarray,
    shift: int,
    pixel: np.ndarray,
    q: np.ndarray,
    u: np.ndarray,
    values: np.ndarray,
) -> None:
    flat = skies.reshape(-1)
    for e in range(pixel.size):
        soon = 3 * LANES * (upcoming(pixel, e) >> shift)
        prefetch(flat, soon)
        prefetch(flat, soon + 3 * LANES - 1)
        seen = seen_stokes(skies, pixel[e] >> shift, np.float64(q[e]), np.float64(u[e]))
        store(values, e, load(values, e) + seen)
