"""What the kernels read and write.

Small things are NumPy records, each of which reaches a compiled function as one pointer. The indices are d for a
detector, p for a polarisation mode, and k for a wavelet's place in the sum. A wavelet's own data stays in one slot,
and `order[k]` is the slot of the k-th, so that reordering the sum moves no data.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .constants import MAX_DETECTORS, MAX_WAVELETS

SLOTS = MAX_WAVELETS + 1  # One more holds a proposal.
MAX_NODES = 128
MOMENT_BINS = 48
SKY_CELLS = (256, 128)  # Of equal areas: along the `pole`, which the delay measures best, and around it.
Record = Any

PROBLEM = np.dtype(
    [
        ("detectors", int),
        ("modes", int),  # 1 for a polarised signal, and in one detector, which cannot tell two apart.
        ("owners", int),  # 1 for a signal alone, or 1 + detectors if each may have a glitch too. That needs one mode.
        ("max_count", int),
        ("window", float),
        ("f0", float, 2),
        ("q", float, 2),
        ("max_snr", float),
        ("log_tilt_norm", float),  # See `tempering`.
        ("peak_weights", float, MAX_DETECTORS),  # 1 / S where the PSD is lowest.
        ("product_units", float, MAX_DETECTORS),  # See `WeightedSegment`.
        ("sensitivities", float, MAX_DETECTORS),  # Relative, in power. They sum to 1.
        ("tensors", float, (MAX_DETECTORS, 3, 3)),
        ("baselines", float, (MAX_DETECTORS, 3)),  # From the first detector, in light seconds.
        ("partner", int),  # The loudest detector at another site than the first, or 0 if there is none.
        ("pole", float, 3),  # Along the line between those two.
        ("normal", float, 3),  # To the plane of the loudest three.
        ("meridian", float, 3),  # At right angles to both.
        ("moment_frequencies", float, MOMENT_BINS),  # See `moments` for these two.
        ("moment_weights", float, MOMENT_BINS),
    ],
    align=True,
)

# The time of a signal's wavelet is that at the first detector, and the time of a glitch's is that at its own.
WAVELET = np.dtype([("time", float), ("f0", float), ("q", float), ("snr", float), ("owner", int)], align=True)

# The direction is Earth-fixed. `eta` is the second mode's r.m.s. amplitude, relative to the first's.
_SKY = [("direction", float, 3), ("psi", float), ("ellipticity", float), ("eta", float), ("log_prior", float)]

# A direction and polarisation, and what follows from them. There are two: the current one, and a proposal.
VIEW = np.dtype(
    [
        *_SKY,
        ("number", int),  # 0 or 1.
        ("delays", float, MAX_DETECTORS),
        ("responses", complex, (MAX_DETECTORS, 2)),
        ("overlaps", complex, (SLOTS, MAX_DETECTORS)),
    ],
    align=True,
)

WALKER = np.dtype(
    [
        ("count", int),
        ("log_l", float),
        ("current", int),  # Which of its two views is current.
        ("order", int, SLOTS),
    ],
    align=True,
)

# The work on one walker's likelihood. What it holds for the first `factored` wavelets is up to date.
FACTOR = np.dtype(
    [
        ("factored", int),
        ("scales", float, SLOTS),
        ("log_l", float, SLOTS + 1),  # Of the first k wavelets alone.
        ("inverse_pivots", float, 2 * SLOTS),
        ("solution", complex, 2 * SLOTS),
        ("amplitudes", complex, 2 * SLOTS),
        ("point", float, 2),
        ("at_nodes", float, MAX_NODES),
    ],
    align=True,
)

# A sample, less its wavelets. Each detector has Re <s|h> and <h|h> of all the drawn amplitudes, and <h|h> of the
# signal's and the glitch's apart.
SAMPLE = np.dtype(
    [
        *_SKY,
        ("count", int),
        ("log_marginal", float),
        ("time", float),  # See `moments` for these two.
        ("frequency", float),
        ("delays", float, MAX_DETECTORS),
        ("responses", complex, (MAX_DETECTORS, 2)),
        ("overlaps", float, MAX_DETECTORS),
        ("norms", float, MAX_DETECTORS),
        ("signal_norms", float, MAX_DETECTORS),
        ("glitch_norms", float, MAX_DETECTORS),
    ],
    align=True,
)


class State(NamedTuple):
    """One walker, with all that a move needs. It is put together inside the kernel, where that costs nothing."""

    problem: Record
    tables: Any  # See `quadrature.Tables` for these three.
    nodes: NDArray
    node_counts: NDArray
    birth_sums: NDArray  # See `births.BirthMap` for these two, which have a row for each owner.
    birth_densities: NDArray
    sky_sums: NDArray  # See `directions.DirectionMap` for these two.
    sky_densities: NDArray
    walker: Record
    wavelets: NDArray  # (slots,)
    views: NDArray  # (2,)
    gram: NDArray  # (slots, slots, detectors). See `products.find_products`.
    factor: Record
    cholesky: NDArray  # (modes × slots, modes × slots), without its diagonal.


class Walkers(NamedTuple):
    """The walkers of one chain. Each array has a row for each."""

    walkers: NDArray
    wavelets: NDArray
    views: NDArray
    gram: NDArray


class Samples(NamedTuple):
    """Each array has a row for each sample. A detector sees Σ amplitude × ψ, with the signal's wavelets delayed."""

    shared: NDArray  # SAMPLE
    wavelets: NDArray  # (samples, max_count) of WAVELET. Those beyond the count are zero.
    amplitudes: NDArray  # (samples, max_count, detectors)
