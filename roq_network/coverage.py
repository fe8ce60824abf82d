"""Where waveforms change so fast that draws of the prior would miss a peak, and how to draw there.

The metric g gives the mismatch δᵀ g δ / 2 of two waveforms whose quantiles differ by δ, at the best time, phase and
amplitude. A draw comes near a waveform if δᵀ g δ < 1, which leaves it over half of the SNR.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from roq_burst import _require

from . import model_calls
from .event_rule import log_spaced, summed_about
from .marginal import Marginal
from .proposals import Mixture, deviates

_PILOTS = 96
_BINS = 200
_STEP = 1e-9  # In a quantile.
_NEAR_DRAWS = 4  # That each waveform should have.
_MOST_DRAWS = 50_000
_MAIN_AXES = 2  # Along the others, such as a binary's angles, a part of the match remains however far a draw is off.


def metrics(marginal: Marginal, u: NDArray) -> NDArray:
    """As (points, free, free)."""
    like, size = marginal.like, u.shape[1]
    places = log_spaced(like._f.size, like._f, _BINS)
    f = like._f[places]
    roots = np.sqrt(summed_about(places, like._summed_weights))
    steps = np.where(u < 0.5, _STEP, -_STEP)
    moved = u[:, None] + np.vstack([np.zeros(size), np.eye(size)]) * steps[:, None]
    call = functools.partial(model_calls.rows_of_many, like._model, f)
    rows = marginal.workers.in_chunks(call, marginal.points_at(moved.reshape(-1, size)))[:, 0] * roots
    rows = rows.reshape(len(u), size + 1, f.size)
    rows /= np.linalg.norm(rows, axis=2, keepdims=True) + 1e-300
    h = rows[:, :1]
    slopes = ((rows[:, 1:] - h) / steps[..., None]).view(float)
    free, _ = np.linalg.qr(np.concatenate([h, 1j * h, 1j * h * f / f[-1]], axis=1).view(float).swapaxes(1, 2))
    slopes -= slopes @ free @ free.swapaxes(1, 2)
    return slopes @ slopes.swapaxes(1, 2)


def covering(marginal: Marginal, batch_size: int, rng: np.random.Generator) -> list[tuple[Mixture, int]]:
    """Draws that come near every waveform of the prior, if a batch of the prior's own would not."""
    priors = [marginal.priors[name] for name in marginal.free]
    u = np.column_stack([prior.masses_below(prior.spread(rng, _PILOTS)) for prior in priors])
    pilots_density = np.prod([prior.spread_density(column) for prior, column in zip(priors, u.T, strict=True)], axis=0)
    eigenvalues = np.linalg.eigvalsh(metrics(marginal, u))[:, -_MAIN_AXES:]
    cells = np.prod(np.maximum(np.sqrt(np.abs(eigenvalues)) / 2, 1), axis=1)  # The inverse of the share that is near.
    if _NEAR_DRAWS * np.quantile(cells, 0.95) <= batch_size:
        return []
    weights = cells / pilots_density
    count = math.ceil(_NEAR_DRAWS * weights.mean())
    _require(
        count <= _MOST_DRAWS,
        f"the prior holds about {weights.mean():.0g} distinct waveforms, too many to search; narrow it, or say where "
        "the signal is with regions= or start=",
    )
    # A distribution about each pilot, as wide as a few pilots are apart.
    z = deviates(u, np.zeros(u.shape[1]))
    root = np.diag(z.std(axis=0) / 2)
    return [(Mixture(weights / weights.sum(), z, np.tile(root, (len(z), 1, 1)), np.zeros(u.shape[1])), 2 * count)]
