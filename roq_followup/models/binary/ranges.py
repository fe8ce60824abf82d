"""Which ends of its prior a posterior presses on, and the wider prior that it then calls for."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

from ...errors import option
from .choices import Choices
from .waveform import lambda_tilde

Range = tuple[float, float]

CHIRP_MASSES = (0.2, 1000.0)  # No range is widened beyond these.
LEAST_RATIOS = (0.05, 0.02)  # The steps by which a range is widened.
SPINS = (0.4, 0.99)
LAMBDAS = (15_000.0, 50_000.0)
DISTANCES = (1e-3, 1e5)
DISTANCE_FACTOR = 10.0
WIDEST_WINDOW = 0.75  # s. Beyond it the merger would lie in the taper of the segment that is drawn.
# The data measure one sum of the two spins and one of the two deformabilities. A sum's prior thins out long before
# its limit, and a posterior whose lowest twentieth lies beyond this share of the limit is held back by it.
SPIN_SHARE = 0.4
LAMBDA_SHARE = 0.5
OUTERMOST = 0.04  # The share of the sampled range, in ln M, at an end that the search chose...
MOST_OUTERMOST = 0.004  # ...and the share of the samples there that shows that it cuts the posterior off.
WORTH_NARROWING = 1.2  # So much more for the least chirp mass lowers a short strain's lowest frequency by a tenth.


class Pressed(NamedTuple):
    column: str
    setting: str
    side: str
    edge: float


def pressed(model: Choices, columns: Mapping[str, NDArray]) -> Iterator[Pressed]:
    limits = {
        "chirp_mass": ("chirp_mass", model.chirp_mass),
        "mass_ratio": ("mass_ratio", model.mass_ratio),
        "luminosity_distance": ("distance", model.distance),
        "time_offset": ("window", (-model.window, model.window)),
    }
    for name, (setting, (low, high)) in limits.items():
        for side, edge in rb.pressed_edges(columns[name], low, high, "uniform"):
            if low < high and (name, edge) != ("mass_ratio", 1):
                yield Pressed(name, setting, side, edge)
    q = np.median(columns["mass_ratio"])
    heavier, lighter = model.max_spins
    most_chi_eff = (heavier + q * lighter) / (1 + q)
    if heavier < SPINS[-1] and np.quantile(np.abs(columns["chi_eff"]), 0.05) > SPIN_SHARE * most_chi_eff:
        yield Pressed("the spins", "max_spin", "upper", max(heavier, lighter))
    if model.tides and np.quantile(columns["lambda_tilde"], 0.05) > LAMBDA_SHARE * lambda_tilde(q, *model.max_lambdas):
        yield Pressed("the deformabilities", "max_lambda", "upper", max(model.max_lambdas))


def edge_warnings(model: Choices, columns: Mapping[str, NDArray]) -> Iterator[str]:
    for name, setting, side, edge in pressed(model, columns):
        yield f"The posterior of {name} presses on the {side} end of its prior, {edge:g}. Widen {option(setting)}."


def widened(model: Choices, columns: Mapping[str, NDArray]) -> Choices:
    """By one step at each end that is pressed on and open. The chirp mass has `widened_chirp_mass`."""
    for _, setting, side, edge in pressed(model, columns):
        nearest, farthest = model.distance
        if side == "lower":
            nearest = max(nearest / DISTANCE_FACTOR, DISTANCES[0])
        else:
            farthest = min(farthest * DISTANCE_FACTOR, DISTANCES[1])
        wider: dict[str, Any] = {
            "chirp_mass": model.chirp_mass,
            "mass_ratio": (next((q for q in LEAST_RATIOS if q < edge), edge), 1.0),
            "distance": (nearest, farthest),
            "window": min(2 * model.window, WIDEST_WINDOW),
            "max_spin": next((spin for spin in SPINS if spin > edge), edge),
            "max_lambda": next((most for most in LAMBDAS if most > edge), edge),
        }
        model = model.changed(**{setting: wider[setting]})
    return model


def open_chirp_masses(model: Choices) -> Range:
    return CHIRP_MASSES if "chirp_mass" in model.unset else model.chirp_mass


def holding(model: Choices, samples: NDArray, sampled: Range) -> Choices:
    """With the ends of the sampled chirp masses, where the samples lie beyond its own."""
    low, high = model.chirp_mass
    return model.changed(
        chirp_mass=(sampled[0] if samples.min() < low else low, sampled[1] if samples.max() > high else high)
    )


def widened_chirp_mass(model: Choices, samples: NDArray, sampled: Range) -> Range:
    low, high = sampled
    if low == high:
        return sampled
    least, most = open_chirp_masses(model)
    places = np.log(samples / low) / math.log(high / low)
    factor = min(high / low, 1.5)
    if np.mean(places < OUTERMOST) > MOST_OUTERMOST:
        low = max(low / factor, least)
    if np.mean(places > 1 - OUTERMOST) > MOST_OUTERMOST:
        high = min(high * factor, most)
    return low, high


def padded_chirp_mass(model: Choices, sampled: Range) -> Range:
    """For a richer waveform, whose posterior may lie a little elsewhere."""
    low, high = sampled
    least, most = open_chirp_masses(model)
    return max(low / min(math.sqrt(high / low), 1.1), least), min(high * min(math.sqrt(high / low), 1.3), most)


def narrowed_chirp_mass(samples: NDArray, sampled: Range) -> Range:
    """Without the binaries that are far lighter than any sample, whose waveforms are the longest."""
    low, high = sampled
    least, median = np.quantile(samples, [0, 0.5]).tolist()
    as_far_again = least**2 / median
    return (as_far_again if as_far_again > WORTH_NARROWING * low else low), high
