"""Rules for two polarisations.

A detector sees a real number times cos(mixing) plus + sin(mixing) cross. So an ordinary rule, with `mixing` as one
more parameter, serves every detector, and its rule for |h|² holds the cross term.
"""

import inspect
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import roq_burst as rb
from roq_burst import _require

from .model_calls import parameters_of

Model = Callable[..., Any]


# The ends are plus and all but pure cross, which may itself be mere rounding. With many turns between them, halving
# the range gains nothing, and any part of a local rule holds every mixture.
MIXING = (0.0, 16.5 * math.pi - 1e-3)
SKY = ("ra", "dec", "psi")


class _Mixture:
    """A model of two polarisations, as a model of one with the parameter `mixing`."""

    def __init__(self, model: Model) -> None:
        own = parameters_of(model)
        self.model = model
        self.__name__ = getattr(model, "__name__", type(model).__name__)
        _require("mixing" not in own, "the library uses the name 'mixing'; rename the model's")
        f = inspect.Parameter("_f", inspect.Parameter.POSITIONAL_ONLY)
        self.__signature__ = inspect.Signature(
            [f, *own.values(), inspect.Parameter("mixing", inspect.Parameter.KEYWORD_ONLY)]
        )

    def __call__(self, f: NDArray, /, *values: float, mixing: float, **named: float) -> NDArray:
        pair = self.model(f, *values, **named)
        is_pair = isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
        if not (is_pair and np.shape(pair[0]) == np.shape(pair[1]) == f.shape):
            raise ValueError(
                f"the model {self.__name__} must return (plus, cross), each with a value for every frequency; "
                "for one polarisation use roq_burst.build_rule"
            )
        return math.cos(mixing) * np.asarray(pair[0]) + math.sin(mixing) * np.asarray(pair[1])


class Rule:
    """A rule for a model of two polarisations. Make one with `build_rule` or `load_rule`.

    Attributes
    ----------
    mixed : The `roq_burst.Rule` of cos(mixing) plus + sin(mixing) cross. Its `f`, `tol`, `error`, `quadratic_error`,
        `parts`, `nodes`, `quadratic_nodes`, `all_nodes` and `save` are this rule's too.
    """

    _SHARED = ("f", "tol", "error", "quadratic_error", "parts", "nodes", "quadratic_nodes", "all_nodes", "save")

    def __init__(self, mixed: rb.Rule) -> None:
        self.mixed = mixed

    def __getattr__(self, name: str) -> Any:
        if name not in self._SHARED:
            raise AttributeError(f"a rule of two polarisations has no {name!r}; look in rule.mixed")
        return getattr(self.mixed, name)

    def __repr__(self) -> str:
        return f"roq_network.Rule({self.mixed!r})"

    @property
    def model(self) -> Model:
        """The function that returns (plus, cross)."""
        mixture: Any = self.mixed.model
        return mixture.model

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The range of each of the model's parameters."""
        return {name: ends for name, ends in self.mixed.bounds.items() if name != "mixing"}


def build_rule(model: Model, f: ArrayLike, bounds: Mapping[str, Any], *arguments: Any, **options: Any) -> Rule:
    """Build a rule for a model of two polarisations, validated for each and for every mixture of them.

    Parameters
    ----------
    model : ``model(f, p1, p2, ...)``, plain or ``@njit``, which returns ``(plus, cross)``.
    f, bounds, arguments, options : As for `roq_burst.build_rule`, with `local_nodes`, `accuracy` and `snr` among them.
    """
    _require(isinstance(bounds, Mapping), "bounds must map each parameter's name to (low, high)")
    check_names(bounds, SKY)
    options.setdefault("max_nodes", 1500)  # Such a model is dear, so even a large rule pays.
    return Rule(rb.build_rule(_Mixture(model), f, {**bounds, "mixing": MIXING}, *arguments, **options))


def load_rule(path: str | os.PathLike[str], model: Model) -> Rule:
    """Read a saved rule of two polarisations. The model is checked against the stored waveforms."""
    return Rule(rb.load_rule(path, _Mixture(model)))


def check_names(names: Any, reserved: Sequence[str]) -> None:
    for name in reserved:
        _require(name not in names, f"the network applies {name!r} itself; rename the model's parameter")
