"""Several detectors' weights as one kernel reads them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb


def join_tables(likes: Sequence[rb.ROQLikelihood]) -> tuple[tuple[Any, ...], int]:
    """Several detectors' weights in one set of tables, so that one compiled kernel serves any number of them.

    Parameters
    ----------
    likes : sequence of ROQLikelihood
        One for each detector, all of one rule and one `bounds`.

    Returns
    -------
    tables : tuple
        As a likelihood's `tables`. `roq_burst.find_part` gives -1 for a part that any detector has refused.
    parts : int
        Where `find_part` gives n, detector d has the part n + d × parts.
    """
    return join_states([rb._State(*like.tables) for like in likes])


def join_states(states: Sequence[rb._State]) -> tuple[tuple[Any, ...], int]:
    first = states[0]
    for state in states:
        alike = np.array_equal(state.forks, first.forks) and np.array_equal(state.limits[:-2], first.limits[:-2])
        rb._require(alike, "the likelihoods must share one rule and one bounds")
    records = np.array([state.parts for state in states])
    rows_before = np.cumsum([0, *(len(state.weights) for state in states[:-1])])
    records["first_row"] += rows_before[:, None]
    records["stop_row"] += rows_before[:, None]
    records["nodes"] *= records["nodes"].all(axis=0)

    def stacked(name: str) -> NDArray:
        blocks = [getattr(state, name) for state in states]
        return rb._stacked(blocks, max(block.shape[1] for block in blocks))

    joined = first._replace(
        parts=records.ravel(), nodes=stacked("nodes"), weights=stacked("weights"), norm_weights=stacked("norm_weights")
    )
    return tuple(joined), first.parts.size
