"""What a format's reader finds in a strain file, before options and the file's name fill the gaps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# Raw strain stays under about 1e-15. Whitened or rescaled data, counts and times lie far above this.
LARGEST_STRAIN = 1e-10
LOWEST_RATE = 64.0  # Hz; anything slower is a mask, a trend or a spectrum, or has times in another unit
_SHORTEST_PADDING = 16  # samples; noise is never exactly zero so many times in a row

# load(first, stop) returns those samples. It pickles, and holds no open file.
Loader = Callable[[int, int], NDArray]


@dataclass(frozen=True)
class Flag:
    """A stretch that a mask marks, in seconds after the first sample. A veto bars it from use."""

    begin: float
    end: float
    text: str
    veto: bool


@dataclass(frozen=True)
class Series:
    """One channel, dataset or column. None stands for what the file does not say."""

    channel: str
    size: int
    load: Loader
    detector: str | None = None
    start: float | None = None
    rate: float | None = None
    times: Loader | None = None
    duration: float | None = None  # as the file states it, which shows up a truncated one
    flags: tuple[Flag, ...] = ()
    digest: str | None = None  # of samples in memory, which have no file to be known by


class Piece(NamedTuple):
    """A frame of a file, or a file among several. `first` and `stop` count the samples of the whole."""

    first: int
    stop: int
    load: Loader


def load_pieces(pieces: Sequence[Piece], first: int, stop: int) -> NDArray:
    """Samples of the whole. A gap between two pieces reads as NaN."""
    samples = np.full(stop - first, np.nan)
    for piece in pieces:
        low, high = max(first, piece.first), min(stop, piece.stop)
        if low < high:
            samples[low - first : high - first] = piece.load(low - piece.first, high - piece.first)
    return samples


def runs(mask: NDArray) -> list[tuple[int, int]]:
    """The (first, stop) indices of each run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def zero_runs(samples: NDArray) -> list[tuple[int, int]]:
    """The (first, stop) indices of each gate or stretch of padding."""
    return [(first, stop) for first, stop in runs(samples == 0) if stop - first >= _SHORTEST_PADDING]


def peak(samples: NDArray) -> float:
    """The largest finite magnitude, or 0 if there is none."""
    return float(np.abs(samples[np.isfinite(samples)]).max(initial=0.0))
