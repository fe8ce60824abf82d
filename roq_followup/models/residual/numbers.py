"""The residual test's numbers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Numbers:
    """The fields' names are keys of result.json.

    `snr_90` is the 90 % upper limit on the network SNR of a coherent signal in the residual, and `log_bayes` is for
    that signal. `background` has the same limit at other times, and `p_value` is the share of all that are as high.
    `overlap` is that of the best binary with the wavelets' mean for the data.
    """

    snr_90: float
    log_bayes: float
    overlap: float
    p_value: float | None
    background: list[float]
