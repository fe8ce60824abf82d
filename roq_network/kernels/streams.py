"""Random numbers that follow from a point's bits, so that a kernel has no state and can repeat its draws."""

import numpy as np
from numpy.typing import NDArray

from .compiling import step


@step()
def uniform(stream: NDArray) -> float:
    """SplitMix64: a number between 0 and 1, and the stream's one word advanced."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = stream[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@step(allocates=True)
def new_stream(numbers: NDArray, salt: int) -> NDArray:
    stream = np.full(1, salt, np.uint64)
    for word in numbers.view(np.uint64):
        stream[0] ^= word
        stream[0] = np.uint64(uniform(stream) * 2.0**63)
    return stream
