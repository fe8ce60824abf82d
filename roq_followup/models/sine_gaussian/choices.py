"""What a sine-Gaussian's fit is asked for: the ranges of its prior."""

import math
from dataclasses import dataclass

from ...data.layout import ENVELOPE_WIDTHS, MAX_DELAY
from ...fitting.interface import Model, Search


@dataclass(frozen=True)
class Choices(Model):
    """The settings of `model.SineGaussian`."""

    f0: tuple[float, float] = (32.0, 512.0)
    q: tuple[float, float] = (2.0, 30.0)
    hrss: tuple[float, float] = (1e-23, 1e-19)
    window: float = 0.1

    def search(self) -> Search:
        longest = ENVELOPE_WIDTHS * self.q[1] / (2 * math.pi * self.f0[0])
        return Search(self.f0, self.window, reach=self.window + MAX_DELAY + longest)
