"""The parts of a `Result`. The sine-Gaussian's stored keys are in result.py, and do not follow from these names."""

from dataclasses import dataclass
from typing import NamedTuple


class Interval(NamedTuple):
    """The 5, 50 and 95 % quantiles of a parameter."""

    low: float
    median: float
    high: float


@dataclass(frozen=True)
class FitSummary:
    """One fit in a few numbers. The SNR is that of its best sample, and ln B is against noise."""

    network_snr: float
    log_bayes: float
    log_bayes_error: float
    quantiles: dict[str, Interval]
    converged: bool


@dataclass(frozen=True)
class DetectorSummary:
    """A detector's SNR in the coherent fit, its own fit, and where its strain and PSD came from."""

    snr: float
    alone: FitSummary
    whitened_variance: float
    strain: str
    psd: str


@dataclass(frozen=True)
class Subnetwork:
    """The coherent fit to all detectors but one, and its ln B against glitches in those."""

    fit: FitSummary
    log_bayes_coherent: float


@dataclass(frozen=True)
class Trial:
    """The analysis at other times. `gps` has each detector's, and `kind` is "off source" or "time slide"."""

    gps: dict[str, float]
    kind: str
    network_snr: float
    log_bayes: float
    log_bayes_coherent: float | None
    statistic: float
    converged: bool


@dataclass(frozen=True)
class Background:
    """The trigger's statistic, and its place among the trials'. A rank of 1 is above them all."""

    statistic: float
    rank: int
    p_value: float
    trials: list[Trial]


@dataclass(frozen=True)
class Residual:
    """What a fit leaves in one detector: its loudest tile, and the chance that noise gives that or such broad power."""

    is_noise: bool
    tile_snr: float
    tile_time: float
    tile_frequency: float
    tile_chance: float
    excess_power_chance: float


@dataclass(frozen=True)
class WaveletDetector:
    """A detector in the signal's fit, if it is in it, and then as a glitch. `delay` is in s after the loudest."""

    snr: float | None
    delay: Interval | None
    residual: Residual | None
    glitch_snr: float
    glitch_log_bayes: float
    glitch_log_bayes_error: float
    glitch_count: Interval
    glitch_residual: Residual


@dataclass(frozen=True)
class WaveletSummary:
    """The sum of wavelets. The two ln B are of all detectors, and the rest is without any that is `left_out`.

    The time, duration, frequency and bandwidth are those of the whitened signal in the `loudest` detector. These
    field names, and those of its parts, are the stored keys.
    """

    log_bayes: float
    log_bayes_error: float
    log_bayes_coherent: float | None
    log_bayes_coherent_error: float | None
    left_out: str | None
    log_bayes_coherent_without: float | None
    network_snr: float
    count: Interval
    loudest: str
    time: Interval
    duration: Interval
    frequency: Interval
    bandwidth: Interval
    converged: bool
    effective_samples: float
    rhat: float
    quadrature_error: float
    residual_is_noise: bool
    sky_is_trusted: bool
    detectors: dict[str, WaveletDetector]
    log_bayes_without: float | None = None  # Against noise, as `log_bayes_coherent_without` is against glitches.
