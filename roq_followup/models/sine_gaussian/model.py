"""One sine-Gaussian behind the models' interface. It comes first, so it sets the segment and owns samples.csv."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from ...data.layout import (
    MAX_DURATION,
    MIN_DURATION,
    SEISMIC_WALL,
    TAPER,
    USABLE_RATE,
    Layout,
)
from ...errors import InputError, option
from ...fitting.interface import FileMakers, Fit
from ...fitting.records import Headline
from ...fitting.samples import SAMPLES, samples_csv
from ...options import range_option
from ...outputs.bilby_result import BILBY_RESULT, bilby_json
from ...outputs.rows import evidence_rows, in_words
from ..ranges import BAND_CLEARANCE, RANGE_OPTIONS, fitted_to_rates, highest_f0
from . import numbers as stored
from . import prior
from .choices import Choices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...fitting.job import Context
    from ...result import Result

HRSS_LIMITS = (1e-100, 1e10)  # The marginal likelihood holds (hrss / ASD)⁸, and an ASD may be 1e-27.
HRSS = range_option(
    "hrss", "the range of the sine-Gaussian's root-sum-square strain (default: 1e-23 1e-19)", "Hz(-1/2)", HRSS_LIMITS
)


@dataclass(frozen=True)
class SineGaussian(Choices):
    name = "sine_gaussian"
    title = "one sine-Gaussian"
    numbers = stored.Numbers
    options = (*RANGE_OPTIONS, HRSS)
    judges = True
    template = "models/sine_gaussian/section.html.j2"
    columns = (
        *stored.SHAPE,
        "sine_gaussian_network_snr",
        "sine_gaussian_log_bayes",
        "sine_gaussian_log_bayes_coherent",
    )

    @classmethod
    def from_options(cls, given: Mapping[str, Any], rates: Sequence[float]) -> Self:
        return super().from_options({"f0": fitted_to_rates(cls.f0, rates), **given}, rates)

    def layout(self, band: tuple[float, float] | None, rates: Sequence[float]) -> Layout:
        """The shortest segment whose untapered part holds every template, so that none wraps round."""
        duration = max(MIN_DURATION, 2 * math.ceil(self.search().reach + TAPER))
        if duration > MAX_DURATION:
            raise InputError(
                f"the longest template and the time window need a segment of {duration} s, and the limit is "
                f"{MAX_DURATION} s; lower the top of {option('q')}, raise the bottom of {option('f0')} "
                f"or narrow {option('window')}"
            )
        ceiling = USABLE_RATE * min(rates)
        f0_low, f0_high = self.f0
        low, high = band or (min(SEISMIC_WALL, f0_low / 1.6), min(2 * f0_high, ceiling))
        if max(high, f0_high * BAND_CLEARANCE) > ceiling:
            raise InputError(
                f"strain sampled at {min(rates):g} Hz is usable up to {ceiling:g} Hz; keep {option('band')} below "
                f"that, and {option('f0')} below {highest_f0(rates):.0f} Hz"
            )
        if low * BAND_CLEARANCE > f0_low or high < f0_high * BAND_CLEARANCE:
            raise InputError(
                f"the band, {low:g} to {high:g} Hz, must reach {BAND_CLEARANCE - 1:.0%} beyond f0, "
                f"{f0_low:g} to {f0_high:g} Hz; widen {option('band')} or narrow {option('f0')}"
            )
        return Layout(duration, low, high)

    def priors(self) -> dict[str, str]:
        return prior.in_words(self)

    def fit(self, context: "Context") -> Fit:
        from .findings import fit

        return fit(self, context)

    def headline(self, numbers: stored.Numbers, verdict: str) -> Headline:
        """For "partial", those of the fit without the detector that has the glitch."""
        if verdict != "partial":
            return Headline.of(numbers)
        rest = numbers.without[numbers.suspect]
        error = numbers.coherent_error_without(numbers.suspect)
        return Headline.of(
            rest.fit,
            log_bayes_coherent=rest.log_bayes_coherent,
            log_bayes_coherent_error=error,
            glitches=[numbers.suspect],
        )

    def in_detector(self, numbers: stored.Numbers, verdict: str, detector: str) -> tuple[float | None, None]:
        if verdict == "partial":
            return numbers.without[numbers.suspect].snrs.get(detector), None
        return numbers.detectors[detector].snr, None

    def top_keys(self, numbers: stored.Numbers) -> dict[str, Any]:
        return dict(numbers.quantiles)

    def rows(self, result: "Result") -> dict[str, str]:
        numbers: stored.Numbers = result.fits[self.name]
        rows = evidence_rows(numbers)
        if result.settings.decider == self:
            rows |= {f"  without {name}": f"{rest.log_bayes_coherent:.1f}" for name, rest in numbers.without.items()}
        labels = {"f0": "f0 (Hz)", "q": "Q", "hrss": "hrss"}
        return rows | {label: in_words(numbers.quantiles[name]) for name, label in labels.items()}

    def cells(self, result: "Result") -> Sequence[Any]:
        numbers: stored.Numbers = result.fits[self.name]
        medians = [numbers.quantiles[name].median for name in stored.SHAPE]
        return *medians, numbers.network_snr, numbers.log_bayes, numbers.log_bayes_coherent

    def figures(self, result: "Result") -> dict[str, "Figure"]:
        from .figures import draw

        return draw(result.fits[self.name], result.products.get(self.name), result, result.settings.decider == self)

    def file_names(self, numbers: Any | None = None) -> list[str]:
        return [SAMPLES, BILBY_RESULT]

    def files(self, result: "Result") -> FileMakers:
        numbers: stored.Numbers = result.fits[self.name]
        return {
            SAMPLES: lambda: samples_csv(numbers.samples),
            BILBY_RESULT: lambda: bilby_json(
                result, numbers, numbers.samples, prior.for_bilby(self), self.priors(), renamed=prior.RENAMED
            ),
        }
