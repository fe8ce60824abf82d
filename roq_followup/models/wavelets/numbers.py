"""The wavelets' numbers. The fields' names are the keys of result.json, so none may be renamed."""

from dataclasses import dataclass, field

from ...fitting.records import Glitch, Interval, Residual


@dataclass(frozen=True)
class EvidenceRow:
    """A hypothesis: a "polarised" or "unpolarised" signal or none, and the detectors that have a glitch."""

    signal: str | None
    glitches: list[str]
    log_bayes: float
    error: float


@dataclass(frozen=True)
class WaveletDetector:
    """A detector's share of the signal, then its own fit as if all were a glitch, and the `glitch` that is found.

    `delay` is in s after the loudest. In an earlier release's result, a detector that was left out has no share.
    """

    snr: float | None
    delay: Interval | None
    residual: Residual | None
    glitch_snr: float
    glitch_log_bayes: float
    glitch_log_bayes_error: float
    glitch_count: Interval
    glitch_residual: Residual
    glitch: Glitch | None = None


@dataclass(frozen=True)
class WaveletSummary:
    """The sum of wavelets. The two ln B are those that gave the verdict.

    If the signal has `glitches` beside it, `log_bayes` is against those glitches and noise, and the rest describes the
    signal without them.

    The time, duration, frequency and bandwidth are those of the whitened signal in the `loudest` detector. If the
    verdict is "glitch", they, the count and the hrss are the loudest glitch's.
    """

    log_bayes: float
    log_bayes_error: float
    log_bayes_coherent: float | None
    log_bayes_coherent_error: float | None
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
    sky_area_50: float | None = None
    sky_area_90: float | None = None
    glitches: list[str] = field(default_factory=list)
    possible_glitches: list[str] = field(default_factory=list)  # Fitted beside the signal, but not claimed.
    is_polarised: bool = False
    hrss: Interval | None = None
    evidences: list[EvidenceRow] = field(default_factory=list)
