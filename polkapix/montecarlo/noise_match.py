"""Whether a campaign draws the noise that the run has."""

from collections.abc import Mapping, Sequence

import numpy as np

from polkapix.model.spectrum import NoiseSpectrum, for_each

# Slower noise goes into the offsets, and faster noise is near the white level.
_FREQUENCIES_HZ = np.geomspace(1 / 60, 1, 12)
_ALLOWED_RATIO = 1.3


def noise_warnings(
    models: Mapping[str, Sequence[NoiseSpectrum]],
    names: Sequence[str],
    actual: Sequence[NoiseSpectrum],
    source: str,
    doubt: np.ndarray | float = 0.0,
) -> list[str]:
    """A warning, unless one of the models has every detector's `actual` spectrum.

    source: `measured`, `simulated` or `given`, for where those come from.
    doubt: by detector, how far the logarithm of its actual power may be off.
    """
    faults = []
    for label, drawn in models.items():
        ratio = _powers(drawn, len(names)) / _powers(actual, len(names))
        beyond = np.abs(np.log(ratio)) - np.log(_ALLOWED_RATIO) - np.reshape(doubt, (-1, 1))
        d, k = np.unravel_index(beyond.argmax(), beyond.shape)
        faults.append((beyond[d, k], label, names[d], ratio[d, k], _FREQUENCIES_HZ[k]))
    beyond, label, name, ratio, frequency = min(faults)
    if beyond <= 0:
        return []
    whose = "destriping.noise" if source == "given" else f"its {source} noise"
    cure = "that spectrum, or measured," if source == "given" else source
    return [
        f"monte_carlo.noise: {label} gives {name} {ratio:.2g} times the power of {whose} at "
        f"{frequency:.2g} Hz, so the campaign's scatter and null tests are not those of the data: "
        f"list {cure} under monte_carlo.noise."
    ]


def _powers(spectra: Sequence[NoiseSpectrum], detectors: int) -> np.ndarray:
    return np.array([each.power(_FREQUENCIES_HZ) for each in for_each(spectra, detectors)])
