"""Bringing a wavelet to the end of the sum. Rotating the Cholesky factor costs N², where making it again costs N³."""

import math

from roq_network.kernels.compiling import step

from .likelihood import add_log_likelihood, log_likelihood, squared, times
from .state import State


@step()
def bring_to_end(state: State, k: int) -> None:
    """Put the k-th wavelet last, and move up those that followed it."""
    walker, factor, modes = state.walker, state.factor, state.problem.modes
    is_sound = not math.isnan(log_likelihood(state, state.views[walker.current], walker.count))
    for j in range(k, walker.count - 1):
        walker.order[j], walker.order[j + 1] = walker.order[j + 1], walker.order[j]
        factor.scales[j], factor.scales[j + 1] = factor.scales[j + 1], factor.scales[j]
    if not is_sound:
        factor.factored = k
        return
    rows = modes * walker.count
    for _ in range(modes):
        for row in range(modes * k, rows - 1):
            _swap_rows(state, row, rows)
    for j in range(k, walker.count):
        add_log_likelihood(state, j)
    factor.factored = walker.count


@step()
def _swap_rows(state: State, row: int, rows: int) -> None:
    """Swap a row of C with the next, and make C triangular again by a Givens rotation G of their two columns.

    With h² = |a|² + e², the block on the diagonal and the solution y become

        [a  e] G = [   h        0   ],    G = [a*   e] / h,    y' = G† y.
        [d  0]     [d a* / h  d e / h]        [e   -a]
    """
    factor, matrix = state.factor, state.cholesky
    after = row + 1
    for column in range(row):
        matrix[row, column], matrix[after, column] = matrix[after, column], matrix[row, column]
    d = 1 / factor.inverse_pivots[row]
    e = 1 / factor.inverse_pivots[after]
    inverse_h = 1 / math.sqrt(squared(matrix[after, row]) + e * e)
    cos = times(inverse_h, matrix[after, row])
    sin = inverse_h * e
    matrix[after, row] = times(d, cos.conjugate())
    factor.inverse_pivots[row] = inverse_h
    factor.inverse_pivots[after] = 1 / (d * sin)
    for below in range(after + 1, rows):
        left, right = matrix[below, row], matrix[below, after]
        matrix[below, row] = left * cos.conjugate() + times(sin, right)
        matrix[below, after] = times(sin, left) - right * cos
    upper, lower = factor.solution[row], factor.solution[after]
    factor.solution[row] = cos * upper + times(sin, lower)
    factor.solution[after] = times(sin, upper) - cos.conjugate() * lower
