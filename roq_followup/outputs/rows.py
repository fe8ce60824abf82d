"""Lines of the printed summary that most models have."""

import math
from typing import Any

from ..errors import rounded
from ..fitting.records import Interval


def evidence_rows(fit: Any) -> dict[str, str]:
    """From numbers with `network_snr`, `log_bayes`, `detectors` with an `snr`, and perhaps `log_bayes_coherent`."""
    snrs = ", ".join(f"{name} {each.snr:.1f}" for name, each in fit.detectors.items() if each.snr is not None)
    rows = {"network SNR": f"{fit.network_snr:.1f} ({snrs})", "ln B against noise": f"{fit.log_bayes:.1f}"}
    if getattr(fit, "log_bayes_coherent", None) is not None:
        rows["ln B against glitches"] = f"{fit.log_bayes_coherent:.1f}"
    return rows


def digits(interval: Interval) -> list[str]:
    """Each to three digits, or to as many more as it takes to show the interval's width."""
    width = interval.high - interval.low
    if 0 < width < abs(interval.median) / 50:
        return [f"{value:.{max(1 - math.floor(math.log10(width)), 0)}f}" for value in interval]
    return [rounded(value) for value in interval]


def in_words(interval: Interval) -> str:
    low, median, high = digits(interval)
    return f"{median} (held)" if interval.low == interval.high else f"{median} (90 %: {low} to {high})"
