"""Taking a rotating half-wave plate's own signal out of the samples.

That signal is a sum of cos kh and sin kh of the plate's angle h. It can be 1e4 times the noise,
so it goes before spikes are cut and noise is measured. It is fitted in windows of time, to the
differences between samples, which hold little of the sky or of slow noise.

The polarized sky lies at k = 4, where no window can tell it from the plate. So that harmonic is
put back into the entries, which carry cos 4h and sin 4h for the template `plate`.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from polkapix.errors import PolkapixError, listing
from polkapix.rings.rings import PLATE_HARMONICS, Rings
from polkapix.rings.ringset import RingList
from polkapix.timelines.timeline import Timeline

SKY_HARMONIC = 4
# No name that a user may give has a space.
COLUMNS, _PUT_BACK = ("plate cos", "plate sin"), "plate put back"
# The values of a ring's `plate_state`.
MEASURED, TAKEN_OUT = 1, 2
# What a window needs: turns of the plate, and samples for each harmonic.
_FEWEST_TURNS, _FEWEST_SAMPLES = 6, 32
_PROBED_RINGS, _PROBED_SAMPLES, _LONGEST_WINDOW = 4, 512, 1 << 17
_OUTLIER, _MOST_ROUNDS, _SIGNIFICANT = 6.0, 5, 4.0
_STUCK_SAMPLES = 8
# In rad a sample. Beyond it, second differences keep the dipole's slope from getting in at gaps.
_FAST = 0.15
# A harmonic that was left in must pass so many errors, and this share of the noise.
_STEADY, _LEAST_LEFT = 8.0, 0.2


@dataclass(frozen=True)
class PlateFit:
    """The harmonics k to take out, and the longest time over which each is a straight line."""

    harmonics: Sequence[int] = (1, 2, 3, 4)
    window_s: float = 21600.0

    def __post_init__(self) -> None:
        allowed, given = range(1, PLATE_HARMONICS + 1), self.harmonics
        if not (isinstance(given, list | tuple | range) and all(k in allowed for k in given)):
            raise PolkapixError(
                f"plate: harmonics must list numbers from 1 to {PLATE_HARMONICS}, not {given!r}"
            )
        if not (isinstance(self.window_s, Real) and self.window_s > 0):
            raise PolkapixError(f"plate: window_s must be positive, not {self.window_s!r}")
        others = sorted({int(k) for k in given} - {SKY_HARMONIC})
        object.__setattr__(self, "harmonics", (SKY_HARMONIC, *others))

    @classmethod
    def of(cls, given: bool | Mapping[str, Any] | None) -> "PlateFit | None":
        if given is None or isinstance(given, bool):
            return cls() if given else None
        if not isinstance(given, Mapping) or set(given) - {"harmonics", "window_s"}:
            raise PolkapixError(f"plate must be True, or give harmonics or window_s: {given!r}")
        return cls(**given)


def without_plate(
    timeline: Timeline, spans: np.ndarray, table: np.ndarray, fit: PlateFit | None
) -> tuple[Timeline, np.ndarray]:
    """The `treated` samples of these spans, and the spans among them."""
    if timeline.plate is None:
        if fit:
            raise PolkapixError(
                "the template plate needs the plate's angle, and the timelines have none: name it "
                "in timelines.hwp_angle (in Python, give Timeline hwp_angle), or leave it out"
            )
        return timeline, spans
    if fit:
        timeline, spans = timeline[spans[0, 0] : spans[-1, 1]], spans - spans[0, 0]
    assert timeline.plate is not None
    flag = np.broadcast_to(False, len(timeline)) if timeline.flag is None else timeline.flag
    signal, flag, columns = treated(
        timeline.time, timeline.plate, timeline.signal, flag, spans, table, fit
    )
    if fit:
        columns = {**timeline.columns, **columns}
        timeline = replace(timeline, signal=signal, flag=flag, columns=columns)
    return timeline, spans


def treated(
    time: np.ndarray,
    angle: np.ndarray,
    signal: np.ndarray,
    flag: np.ndarray,
    spans: np.ndarray,
    table: np.ndarray,
    fit: PlateFit | None,
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The signal less the plate's, its flags, and further columns. Pass the rings to `put_back`.

    What was found goes in the rings' rows. With no `fit`, that is all, and only a few are probed.
    """
    if fit is None:
        for r in range(0, len(spans), -(-len(spans) // _PROBED_RINGS)):
            ring = slice(*spans[r])
            _probe(angle[ring], signal[ring], flag[ring], table[r])
        return signal, flag, {}
    signal, flag, further = signal.copy(), flag.copy(), np.zeros((3, signal.size))
    scraps = 0
    for row, (first, last) in zip(table, spans, strict=True):
        at = first + _usable(angle[first:last], signal[first:last], flag[first:last])
        step = _step(angle[at])
        least = _shortest_window(step, fit)
        if at.size < least:
            flag[at], scraps = True, scraps + (at.size > (last - first) / 2)
            if scraps > max(2, len(spans) / 2) or at.size > _LONGEST_WINDOW / 8:
                raise PolkapixError(
                    f"ring {row['number']} has {at.size} samples in {at.size * step / 6.283:.2g} "
                    "turns of the plate, too few to fit the plate's signal: use longer rings, or "
                    "leave the template plate out"
                )
            continue
        wanted = max((time[at[-1]] - time[at[0]]) / fit.window_s, at.size / _LONGEST_WINDOW)
        for own in np.array_split(at, int(np.clip(np.ceil(wanted), 1, at.size // least))):
            harmonics = _distinct(fit, step, own.size)
            found = _fitted(time[own], angle[own], signal[own], harmonics, _unbroken(own, step))
            signal[own], further[:, own] = found.rest, found.at_sky
            row["plate"] += found.amplitudes * (own.size / at.size)
        row["plate_state"] = TAKEN_OUT
    return signal, flag, dict(zip((*COLUMNS, _PUT_BACK), further, strict=True))


def put_back(rings: Rings) -> Rings:
    """With the harmonic that the polarized sky shares."""
    if _PUT_BACK not in rings.columns:
        return rings
    columns = dict(rings.columns)
    entries = rings.entries._replace(signal=rings.entries.signal + columns.pop(_PUT_BACK))
    return replace(rings, entries=entries, columns=columns)


def plate_left_in(ring_list: RingList) -> str | None:
    """What to say if the probed rings agree on a harmonic that the sky cannot give."""
    table, found = ring_list.table, {}
    probed = (table["plate_state"] == MEASURED) & (table["hits"] > 0)
    for d in np.unique(ring_list.detector[probed]):
        own = table[probed & (ring_list.detector == d)]
        if (count := own.size) < 3:
            continue
        amplitudes = own["plate"][:, : SKY_HARMONIC - 1].astype(float)
        sizes = np.linalg.norm(amplitudes.mean(axis=0), axis=1)
        # Drifts make the slowest harmonic the noisiest.
        variances = amplitudes.var(axis=0, ddof=1).mean(axis=1)
        error = np.sqrt(max(variances.mean(), variances[sizes.argmax()]) / count)
        noise = np.sqrt(np.median(own["scatter"][:, 0]))
        if sizes.max() > max(_STEADY * error, _LEAST_LEFT * noise):
            found[ring_list.names[d]] = 1 + int(sizes.argmax())
    if not found:
        return None
    return (
        f"The signal of {listing(found)} has a steady part at {max(found.values())} times the "
        "plate's angle, which is taken for noise and for sky. A plate's own emission does this: "
        "add {kind: plate} to templates, and in Python give make_rings plate=True"
    )


@contextmanager
def blaming_plate(ring_list: RingList) -> Iterator[None]:
    """A plate's signal can drown all else, and is then the cause of whatever fails."""
    try:
        yield
    except PolkapixError as error:
        if (cause := plate_left_in(ring_list)) is None:
            raise
        raise PolkapixError(f"{cause}. As it is, {str(error).partition(': use ')[0]}") from None


def _probe(angle: np.ndarray, signal: np.ndarray, flag: np.ndarray, row: np.void) -> None:
    step, fit = _step(angle), PlateFit()
    if (least := _shortest_window(step, fit)) > _LONGEST_WINDOW / 8:
        return
    some = slice(int(max(2 * least, _PROBED_SAMPLES)))
    if (at := _usable(angle[some], signal[some], flag[some])).size >= least:
        harmonics = _distinct(fit, step, at.size)
        waves = _waves(angle[at], harmonics)
        row["plate"] = _by_harmonic(
            _robust_fit(waves, signal[at], _unbroken(at, step))[0], harmonics
        )
        row["plate_state"] = MEASURED


def _usable(angle: np.ndarray, signal: np.ndarray, flag: np.ndarray) -> np.ndarray:
    """A stuck stretch holds no plate, and must stay constant for the cuts to find it."""
    good = ~flag & np.isfinite(angle) & np.isfinite(signal)
    if np.count_nonzero(moves := signal[1:] != signal[:-1]) <= signal.size - _STUCK_SAMPLES:
        run = np.append(0, np.cumsum(moves))
        good &= np.bincount(run)[run] < _STUCK_SAMPLES
    return np.flatnonzero(good)


def _step(angle: np.ndarray) -> float:
    """How far the plate turns from a sample to the next."""
    steps = np.abs((np.diff(angle[:65]) + np.pi) % (2 * np.pi) - np.pi)
    steps = np.sort(steps[np.isfinite(steps)])
    return float(steps[steps.size // 2]) if steps.size else 0.0


def _shortest_window(step: float, fit: PlateFit) -> float:
    return max(2 * np.pi * _FEWEST_TURNS / max(step, 1e-12), _FEWEST_SAMPLES * len(fit.harmonics))


def _distinct(fit: PlateFit, step: float, samples: int) -> list[int]:
    """Less those that the sampling folds onto the intensity, or onto an earlier harmonic."""
    kept, rates = [SKY_HARMONIC], [0.0]
    for k in fit.harmonics:
        rate = abs((k * step + np.pi) % (2 * np.pi) - np.pi)
        if k != SKY_HARMONIC and min(abs(rate - other) for other in rates) > 4 * np.pi / samples:
            kept.append(k)
        rates.append(rate)
    return kept


def _waves(angle: np.ndarray, harmonics: list[int]) -> np.ndarray:
    """cos kh and sin kh for each k, as rows."""
    powers = [np.cos(angle) + 1j * np.sin(angle)]
    while len(powers) < max(harmonics):
        powers.append(powers[-1] * powers[0])
    return np.array([part for k in harmonics for part in (powers[k - 1].real, powers[k - 1].imag)])


def _by_harmonic(amplitudes: np.ndarray, harmonics: list[int]) -> np.ndarray:
    found = np.zeros((PLATE_HARMONICS, 2))
    found[np.array(harmonics) - 1] = amplitudes[: 2 * len(harmonics)].reshape(-1, 2)
    return found


class _Window(NamedTuple):
    """at_sky: cos 4h, sin 4h and what was taken out of that harmonic."""

    rest: np.ndarray
    at_sky: np.ndarray
    amplitudes: np.ndarray


def _fitted(
    time: np.ndarray,
    angle: np.ndarray,
    signal: np.ndarray,
    harmonics: list[int],
    usable: np.ndarray,
) -> _Window:
    """A response that bends makes the gain swing with the plate's signal. That goes too."""
    waves, half = _waves(angle, harmonics), 2 * len(harmonics)
    basis = np.empty((2 * half + 1, time.size))
    basis[:half] = waves
    np.multiply(waves, (time - time.mean()) / np.ptp(time), out=basis[half:-1])
    amplitudes, _, kept = _robust_fit(basis[:-1], signal, usable)
    plate = amplitudes @ basis[:-1]
    level = np.median((signal - plate)[:: 1 + time.size // 256])
    with np.errstate(over="ignore", invalid="ignore"):
        basis[-1] = plate * (signal - plate - level)
        bent, error, _ = _robust_fit(basis, signal, kept, 1)
        swing = bent[-1] * plate
        if abs(bent[-1]) > _SIGNIFICANT * error and np.abs(swing).max() < 0.5:
            amplitudes = bent[:-1]
            rest = level + (signal - amplitudes @ basis[:-1] - level) / (1 + swing)
        else:
            rest = signal - plate
    own = [0, 1, half, half + 1]
    at_sky = np.array([*waves[:2], amplitudes[own] @ basis[own]])
    return _Window(rest, at_sky, _by_harmonic(amplitudes, harmonics))


def _unbroken(samples: np.ndarray, step: float) -> np.ndarray:
    """Which of the first or second differences of these samples span no gap; all, if few do."""
    order = 1 + (step > _FAST)
    whole = samples[order:] - samples[:-order] == order
    return whole | (4 * np.count_nonzero(whole) < whole.size)


def _robust_fit(
    basis: np.ndarray, signal: np.ndarray, usable: np.ndarray, rounds: int = _MOST_ROUNDS
) -> tuple[np.ndarray, float, np.ndarray]:
    """The amplitudes, the last one's error, and which of the `usable` differences were kept.

    Glitches, jumps and bright sources are single differences that stand out.
    """
    order = signal.size - usable.size
    columns, steps = np.diff(basis, order), np.diff(signal, order)
    kept = usable & (np.abs(steps) <= _OUTLIER * _spread(steps[usable]))
    columns[:, ~kept], steps[~kept] = 0, 0
    # Without a taper, the dipole's slope would leak into every harmonic from the window's ends.
    tapered = columns * np.sin(np.linspace(0, np.pi, steps.size + 2)[1:-1]) ** 2
    normal, along = tapered @ columns.T, tapered @ steps
    for count in range(rounds):
        scale = 1 / np.sqrt(np.maximum(np.diag(normal), 1e-300))
        inverse = np.linalg.pinv(normal * scale * scale[:, None], 1e-10, hermitian=True)
        amplitudes = scale * (inverse @ (scale * along))
        spread = _spread((left := steps - amplitudes @ columns)[kept])
        out = np.flatnonzero(kept & (np.abs(left) > _OUTLIER * spread))
        if not out.size or count == rounds - 1:
            break
        normal -= tapered[:, out] @ columns[:, out].T
        along -= tapered[:, out] @ steps[out]
        kept[out] = False
    return amplitudes, float(spread * scale[-1] * np.sqrt(inverse[-1, -1])), kept


def _spread(values: np.ndarray) -> float:
    """The deviation, if they were Gaussian."""
    sizes = np.abs(values[:1024] if values.size < 2048 else values[:: values.size // 1024 | 1])
    return float(np.partition(sizes, 3 * sizes.size // 4)[3 * sizes.size // 4] / 1.15)
