"""What the integral over the extrinsic parameters is given, and what it gives."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

BLIND_SHARE = 0.1  # Of the draws ignore the data, which bounds the weights.

# An estimate of the marginal likelihood, and one of its draws, picked by its weight.
DRAW = np.dtype(
    [
        ("log_l", float),
        ("direction", float, 3),
        ("tc", float),
        ("psi", float),
        ("polarisation", float),  # The inclination or the ellipticity if one is added; with harmonics, the phase.
        ("amplitude", float),
    ],
    align=True,
)
# What one detector has of that draw, for unit amplitude: its matched filter z, whose real part is <s|h>, and <h|h>.
SEEN = np.dtype([("overlap", complex), ("norm", float)], align=True)


class Extrinsic(NamedTuple):
    """The prior of what is integrated out, and how hard to try. NaN stands for a parameter that is free."""

    tc_low: float
    tc_high: float
    ra: float
    dec: float
    psi: float
    polarisation: NDArray  # A histogram, as is the amplitude's. One of no width holds a parameter fixed.
    amplitude: NDArray
    over_phase: bool
    orders: NDArray  # If the phase is integrated out of several harmonics: each one's m, the strongest first...
    starts: NDArray  # ...and where its nodes start, and the last one's stop. Otherwise all nodes make one, of m = 0.
    timing: NDArray  # Up to three detectors at distinct sites, the loudest first, where -1 is the Earth's centre...
    sites: NDArray  # ...their positions...
    axes: NDArray  # ...and their `baseline_axes`.
    sky_map: NDArray  # Where a pilot has found the source: a histogram over its pixels, which has no cell if none has.
    skies: int  # The number of draws of the sky and the time...
    states: int  # ...and of the polarisation for each, or with harmonics of the phase.
    faint: float  # A waveform whose detectors' peaks sum to less than this is far from the posterior, and gets fewer.
