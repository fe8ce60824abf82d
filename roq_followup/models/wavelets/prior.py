"""The prior of a sum of wavelets. It needs no compiled code."""

from dataclasses import dataclass

from .kernels.constants import COUNT_RATIO, MIN_SNR, SNR_INDEX


@dataclass(frozen=True)
class WaveletPrior:
    """The ranges of each wavelet, and the largest count.

    `window` bounds the time, after the trigger, at which a wavelet reaches the first detector of a fit.
    """

    f0: tuple[float, float]
    q: tuple[float, float]
    window: float
    max_count: int

    def in_words(self) -> dict[str, str]:
        return {
            "count": f"1 to {self.max_count}, each {COUNT_RATIO:g} times as likely as the last",
            "time": f"uniform within {self.window:.3g} s of the trigger, at the loudest detector",
            "f0": f"log-uniform from {self.f0[0]:g} to {self.f0[1]:g} Hz",
            "q": f"log-uniform from {self.q[0]:g} to {self.q[1]:g}",
            "amplitudes": f"Gaussian, with an r.m.s. network SNR ρ from {MIN_SNR:g} up, of density ρ^−{SNR_INDEX:g}",
            "polarisation": "one ellipse, uniform in angle and ellipticity, and the orthogonal one at 0 to 1 times it",
            "sky": "isotropic, weighted by the cube of the network's response",
        }
