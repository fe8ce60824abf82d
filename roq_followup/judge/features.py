"""Loud features that a fit leaves out because they lie beyond its prior."""

import math
from collections.abc import Iterator

from ..data.layout import MAX_DELAY
from ..errors import option
from ..fitting.interface import Search
from ..fitting.job import Context
from ..fitting.posterior import Reconstruction
from .scan import Tile, loudest_tile

SAME_FEATURE = 0.1  # s within which two detectors' features get one warning.
WINDOW_ROOM = 0.05  # s that a suggested window reaches beyond a feature, at the least.


def missed_features(reconstruction: Reconstruction, context: Context, search: Search) -> Iterator[str]:
    """Warn of a detector whose loudest feature lies beyond the prior, and is still there once the fit is taken away."""
    missed = {}
    for segment, fit in zip(reconstruction.segments, reconstruction.best, strict=True):
        tile = loudest_tile(segment)
        if tile.significant and _cures(tile, context, search) and loudest_tile(segment, fit).significant:
            missed[segment.detector] = tile
    while missed:
        tile = max(missed.values(), key=lambda tile: tile.snr)
        together = {name: other for name, other in missed.items() if abs(other.time - tile.time) < SAME_FEATURE}
        snrs = " and ".join(f"{other.snr:.1f} in {name}" for name, other in together.items())
        yield (
            f"The fit leaves out a loud feature {abs(tile.time):.2f} s {'after' if tile.time > 0 else 'before'} the "
            f"trigger, near {tile.frequency:.0f} Hz, with SNR {snrs}. "
            f"To take it in, {', and '.join(_cures(tile, context, search))}."
        )
        missed = {name: other for name, other in missed.items() if name not in together}


def _cures(tile: Tile, context: Context, search: Search) -> list[str]:
    """What would bring a tile within the prior. There is nothing to do for one that is."""
    cures = []
    if abs(tile.time) > search.window + MAX_DELAY:
        window = math.ceil(10 * (abs(tile.time) + WINDOW_ROOM)) / 10
        # A window that is given serves every model, and must not narrow another's.
        window = max(window, *(other.window for other in context.settings.searches))
        cures.append(f"use {option('gps', round(context.gps + tile.time, 2))} or {option('window', window)}")
    if search.frequencies and not search.frequencies[0] <= tile.frequency <= search.frequencies[1]:
        cures.append(f"widen {option('f0')}")
    return cures
