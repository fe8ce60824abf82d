"""The sine-Gaussian's numbers. The fields' names are the keys of result.json, so none may be renamed."""

import math
from dataclasses import dataclass, field

from numpy.typing import NDArray

from ...fitting.records import Interval

SHAPE = ("f0", "q", "hrss")  # The parameters of which every fit keeps the quantiles...
SUMMARISED = (*SHAPE, "ellipticity", "time_offset")  # ...and those of which the main one does.


@dataclass(frozen=True)
class FitSummary:
    """One fit in a few numbers. The SNR is that of its best sample, and ln B is against noise."""

    network_snr: float
    log_bayes: float
    log_bayes_error: float
    quantiles: dict[str, Interval]
    converged: bool
    effective_samples: float


@dataclass(frozen=True)
class DetectorSummary:
    """A detector's SNR in the coherent fit, its own fit, and the variance of what the coherent fit leaves."""

    snr: float
    alone: FitSummary
    whitened_variance: float


@dataclass(frozen=True)
class Subnetwork:
    """The coherent fit to all detectors but one, its ln B against glitches in those, and its SNR in each."""

    fit: FitSummary
    log_bayes_coherent: float
    snrs: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Numbers(FitSummary):
    """The coherent fit to all detectors. `Result` describes the numbers that it has too.

    `without` has, for each of three or more detectors that seems to have a glitch, the fit to the others.
    `psd_dependence` has the fit under each other estimate of the PSD.
    """

    log_bayes_coherent: float | None
    log_bayes_coherent_error: float | None
    best_fit: dict[str, float]
    rhat: float | None
    quadrature_error: float
    detectors: dict[str, DetectorSummary]
    without: dict[str, Subnetwork]
    psd_dependence: dict[str, FitSummary]
    samples: dict[str, NDArray] = field(default_factory=dict)

    @property
    def suspect(self) -> str:
        """The detector without which the others are the most coherent."""
        return max(self.without, key=lambda name: self.without[name].log_bayes_coherent)

    def coherent_error_without(self, suspect: str) -> float:
        errors = [each.alone.log_bayes_error for name, each in self.detectors.items() if name != suspect]
        return math.hypot(self.without[suspect].fit.log_bayes_error, *errors)
