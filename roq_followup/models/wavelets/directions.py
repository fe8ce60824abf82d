"""Where on the sky to propose a jump. Any map leaves the posterior alone, and a good one links its islands."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

ISOTROPIC_SHARE = 0.2  # So that a walker can find a new island, and leave it again.
SMOOTHING = 1.0  # Cells.


class DirectionMap(NamedTuple):
    sums: NDArray  # The cumulative probability, cell by cell.
    densities: NDArray  # Shaped SKY_CELLS: the density over an isotropic one.


def direction_map(visits: NDArray) -> DirectionMap:
    """A mixture of the whole sky and the chains' visits so far. The warm rungs' visits show islands that are rare."""
    densities = np.ones(visits.shape)
    if visits.any():
        smooth = ndimage.gaussian_filter(visits, SMOOTHING, mode=("reflect", "wrap"))
        densities = ISOTROPIC_SHARE + (1 - ISOTROPIC_SHARE) * smooth / smooth.mean()
    return DirectionMap(np.cumsum(densities) / densities.size, densities)
