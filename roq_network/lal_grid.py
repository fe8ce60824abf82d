"""LAL's waveforms that come only on an even grid, as all those in the time domain do. They are made as bilby does."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_AFTER_MERGER = 1 / 8  # Of the segment. The rest of it is taken to lie before the merger.


class Grid(NamedTuple):
    """In Hz. A waveform in the time domain starts at `lowest`, and is sampled at twice `highest`."""

    spacing: float
    lowest: float
    highest: float


def polarisations(
    f: NDArray, number: int, source: Sequence[float], reference: float, extras: Any, grid: Grid
) -> NDArray:
    """Plus and cross at f. `source` has the masses, the six spins, the distance, the inclination and the phase."""
    import lalsimulation

    is_in_time = not lalsimulation.SimInspiralImplementedFDApproximants(number)
    make = lalsimulation.SimInspiralFD if is_in_time else lalsimulation.SimInspiralChooseFDWaveform
    plus, cross = make(*source, 0.0, 0.0, 0.0, *grid, reference, extras, number)
    epoch = float(plus.epoch) if is_in_time else 0.0

    def at(bins: NDArray) -> NDArray:
        is_made = (bins * grid.spacing >= grid.lowest * (1 - 1e-12)) & (bins < plus.data.length)
        pair = np.array([series.data.data.take(bins, mode="clip") for series in (plus, cross)])
        return is_made * pair * np.exp(-2j * np.pi * bins * grid.spacing * epoch)

    bins = np.floor(f / grid.spacing + 1e-7).astype(int)
    beyond = f / grid.spacing - bins
    return at(bins) if np.abs(beyond).max() < 1e-6 else _between(at(bins), at(bins + 1), beyond)


def _between(lower: NDArray, upper: NDArray, shares: NDArray) -> NDArray:
    """Linear in amplitude and phase. A rule's nodes are bins, and it looks between them only to time the chirp."""
    least = -2 * math.pi * _AFTER_MERGER
    turn = least + (np.angle(upper * lower.conj()) - least) % (2 * math.pi)
    amplitude = (1 - shares) * np.abs(lower) + shares * np.abs(upper)
    return amplitude * np.exp(1j * (np.angle(lower) + shares * turn))
