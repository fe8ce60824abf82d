"""The prior of a sum of wavelets. It needs no compiled code."""

import math
from dataclasses import dataclass

from .kernels.constants import COUNT_RATIO, GLITCH_ODDS, MIN_SNR, SNR_INDEX

UNPOLARISED_ODDS = 0.1  # Against a polarised signal. Every source that has been seen is polarised.


@dataclass(frozen=True)
class WaveletPrior:
    """The ranges of each wavelet, and the largest count.

    `window` bounds the time, after the trigger, at which a wavelet reaches the first detector of a fit.
    """

    f0: tuple[float, float]
    q: tuple[float, float]
    window: float
    max_count: int

    def chance_of(self, glitches: int, detectors: int) -> float:
        """That a signal has a glitch in so many given detectors and none in the others, within the largest count."""

        def weight(glitches: int) -> float:
            # Each owner has one wavelet, and the extra ones can be dealt out among them in so many ways.
            extras = sum(math.comb(n + glitches, n) * COUNT_RATIO**n for n in range(self.max_count - glitches))
            return (GLITCH_ODDS * (1 - COUNT_RATIO)) ** glitches * extras

        return weight(glitches) / sum(math.comb(detectors, n) * weight(n) for n in range(detectors + 1))

    def in_words(self) -> dict[str, str]:
        return {
            "count": f"1 to {self.max_count}, each {COUNT_RATIO:g} times as likely as the last",
            "time": f"uniform within {self.window:.3g} s of the trigger, at the loudest detector",
            "f0": f"log-uniform from {self.f0[0]:g} to {self.f0[1]:g} Hz",
            "q": f"log-uniform from {self.q[0]:g} to {self.q[1]:g}",
            "amplitudes": f"Gaussian, with an r.m.s. network SNR ρ from {MIN_SNR:g} up, of density ρ^−{SNR_INDEX:g}",
            "polarisation": f"one ellipse, uniform in angle and ellipticity. At odds of {UNPOLARISED_ODDS:g} the "
            "signal is unpolarised, and has the orthogonal one at 0 to 1 times it",
            "glitches": f"at odds of {GLITCH_ODDS:g} in each detector, beside a polarised signal",
            "sky": "isotropic, weighted by the cube of the network's response",
        }
