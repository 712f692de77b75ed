"""What the measurement asks of the residuals, whether they lie on circles or on short baselines."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping

from polkapix.noise.bands import Bands
from polkapix.noise.fit import SpectrumFit
from polkapix.noise.shared import Series


class Layout(ABC):
    """The residuals of a solution. All is by detector, for those that have noise to measure.

    bands: in units of the solution's σ², and at first only roughly corrected for the map.
    series, drawn_series: of the data, and of independent noise after the same fit, if drawn.
    absorbed: about the share of the noise that the map has taken up.
    """

    bands: dict[int, Bands]
    series: dict[int, Series]
    drawn_series: dict[int, Series] | None = None
    absorbed: float

    @abstractmethod
    def corrections(self, fits: Mapping[int, SpectrumFit]) -> Iterator[None]:
        """Correct `bands` in rounds. The caller brings `fits` up to date after each."""
