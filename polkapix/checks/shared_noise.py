"""Whether the detectors' noise is independent, as the weights and every error take it to be."""

import numpy as np

from polkapix.checks.check import Check
from polkapix.errors import listing
from polkapix.noise.measure import MeasuredNoise

_NAME = "shared_noise"
# The correlations that matter, of the fast noise and of the drifts; and in standard errors.
_LEAST, _SIGNIFICANT = np.array([[0.1], [0.3]]), 5.0
_MOST_NAMED = 4


def check_shared_noise(measured: MeasuredNoise) -> Check:
    known = [noise for noise in measured.detectors if noise.fit is not None]
    if len(known) < 2:
        return Check.ok(_NAME, "Not tested: it takes two detectors with noise.")
    value, error = (np.array([getattr(n.shared, key) for n in known]) for key in ("value", "error"))
    # All detectors share the sky inside the pixels too.
    floor = np.array([n.fit.floor / n.fit.spectrum.level for n in known if n.fit])[:, None, None]
    found = np.abs(value) - floor > np.maximum(_LEAST, _SIGNIFICANT * error)
    if not found.any():
        return Check.ok(_NAME, "The detectors share no noise that would matter.")
    speed = 0 if found[:, 0].any() else 1
    group = 1 if found[:, speed, 1].any() else 0
    chosen = found[:, speed, group]
    names = listing((n.detector for n, own in zip(known, chosen, strict=True) if own), _MOST_NAMED)
    share = float(np.median(value[chosen, speed, group]))
    partners = ("the other detectors of their horns", "the detectors of other horns")[group]
    if speed:
        effect = (
            "The map's white variances hold, but the errors of gains and of large scales do not"
        )
    elif group:
        effect = (
            "It does not average down over detectors, so the variance of I is too "
            f"{'small' if share > 0 else 'large'}, and the map's noise is correlated between pixels"
        )
    else:
        effect = (
            f"For crossed pairs, the true variance of I is {1 + share:.2g} times the stated one, "
            f"and those of Q and U are {1 - share:.2g} times theirs"
        )
    return Check.warning(
        _NAME,
        f"The {('noise', 'slow noise')[speed]} of {names} has a correlation of {share:.2f} with "
        f"that of {partners}, and the weights take it to be 0. {effect}. Take the errors from "
        "splits in time, or fit the shared signal with a timeline template.",
    )
