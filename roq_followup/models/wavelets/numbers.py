"""The wavelets' numbers. The fields' names are the keys of result.json, so none may be renamed."""

from dataclasses import dataclass

from ...fitting.records import Interval, Residual

BESIDE = ("sky_area_50", "sky_area_90")  # result.json has these at its top, and the rest under "wavelets".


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

    The time, duration, frequency and bandwidth are those of the whitened signal in the `loudest` detector.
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
    sky_area_50: float | None = None
    sky_area_90: float | None = None
