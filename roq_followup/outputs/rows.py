"""Lines of the printed summary that most models have."""

from typing import Any

from ..errors import rounded
from ..fitting.records import Interval


def evidence_rows(fit: Any) -> dict[str, str]:
    """From numbers with `network_snr`, `log_bayes`, `log_bayes_coherent`, and `detectors` that each have an `snr`."""
    snrs = ", ".join(f"{name} {each.snr:.1f}" for name, each in fit.detectors.items() if each.snr is not None)
    rows = {"network SNR": f"{fit.network_snr:.1f} ({snrs})", "ln B against noise": f"{fit.log_bayes:.1f}"}
    if fit.log_bayes_coherent is not None:
        rows["ln B against glitches"] = f"{fit.log_bayes_coherent:.1f}"
    return rows


def in_words(interval: Interval) -> str:
    return f"{rounded(interval.median)} (90 %: {rounded(interval.low)} to {rounded(interval.high)})"
