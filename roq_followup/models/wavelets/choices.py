"""What a fit of wavelets is asked for: its ranges, and the files that it is to write."""

from dataclasses import dataclass

from ...data.layout import MAX_DELAY, SEISMIC_WALL
from ...fitting.interface import Model, Search
from .prior import WaveletPrior

RECONSTRUCTION = "reconstruction.h5"
WAVELET_SAMPLES = "wavelet_samples.h5"
SUBTRACTED = "subtracted_{}.hdf5"
DEGLITCHED = "deglitched_{}.hdf5"


@dataclass(frozen=True)
class Choices(Model):
    """`wavelets` is their largest count. Their ranges are wider than the sine-Gaussian's, unless the user gives one."""

    wavelets: int = 60
    subtract: tuple[str, ...] = ()
    deglitch: bool = False
    wavelet_f0: tuple[float, float] = (SEISMIC_WALL, 512.0)
    wavelet_q: tuple[float, float] = (1.5, 30.0)
    wavelet_window: float = 0.5

    @property
    def prior(self) -> WaveletPrior:
        return WaveletPrior(self.wavelet_f0, self.wavelet_q, self.wavelet_window + MAX_DELAY, self.wavelets)

    def search(self) -> Search:
        return Search(self.wavelet_f0, self.wavelet_window, reach=self.prior.window)
