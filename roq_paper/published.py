"""The paper's Tables I and II. Its noise is unpublished, so these are printed beside ours and never compared."""

from typing import Any

_COLUMNS = ("f0", "alpha", "tc", "amplitude")

# (mean, standard deviation) by SNR, for the full likelihood and then the ROQ. Table I's two agree in every digit.
_TWO = {
    5: [(0.189, 0.095), (0.831, 0.194)],
    10: [(0.172, 0.081), (0.803, 0.136)],
    20: [(0.168, 0.075), (0.800, 0.108)],
    40: [(0.212, 0.051), (0.872, 0.091)],
}
_FOUR_FULL = {
    5: [(0.217, 0.069), (0.896, 0.194), (0.068, 0.104), (1.704, 0.379)],
    10: [(0.212, 0.048), (0.875, 0.132), (0.084, 0.053), (2.362, 0.278)],
    20: [(0.225, 0.029), (0.891, 0.093), (0.092, 0.028), (2.944, 0.176)],
    40: [(0.248, 0.009), (0.981, 0.041), (0.097, 0.016), (3.471, 0.157)],
}
_FOUR_ROQ = {
    5: [(0.217, 0.068), (0.897, 0.196), (0.069, 0.104), (1.702, 0.375)],
    10: [(0.209, 0.050), (0.866, 0.132), (0.085, 0.052), (2.387, 0.287)],
    20: [(0.224, 0.029), (0.892, 0.093), (0.093, 0.028), (2.944, 0.177)],
    40: [(0.248, 0.009), (0.981, 0.042), (0.097, 0.016), (3.471, 0.157)],
}


def row(free: int, snr: int) -> dict[str, Any]:
    """The printed means and widths at one SNR, for "full" and "roq"."""
    tables = {"full": _TWO, "roq": _TWO} if free == 2 else {"full": _FOUR_FULL, "roq": _FOUR_ROQ}
    return {
        method: {
            moment: {name: pair[i] for name, pair in zip(_COLUMNS, table[snr], strict=False)}
            for i, moment in enumerate(("mean", "std"))
        }
        for method, table in tables.items()
    }
