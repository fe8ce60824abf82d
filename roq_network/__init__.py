"""Reduced order quadratures for any model in any network of detectors.

::

    rule = build_rule(model, f, bounds)                             # model(f, p1, ...) returns (plus, cross)
    like = NetworkLikelihood(rule, data, psd, start, tc_range)      # data and psd by detector
    posterior = importance_sample(like, prior)                      # physical samples, and the evidence

For a single event, `EventLikelihood` takes the place of the first two lines. `sample` is Metropolis, as a cross-check.

A direction is a unit vector towards the source in Earth-fixed axes: x points to the Greenwich meridian, and z to
the north pole. The detectors' constants, the sidereal time and binaries' waveforms come from LAL.

The names here are the interface. The modules are private, and need the roq_burst.py of their own release.
"""

from .event import EventLikelihood
from .importance import ImportanceSampler, importance_sample
from .interferometers import Site, read_sites
from .lal_models import lal_waveform
from .metropolis import sample
from .network_likelihood import NetworkLikelihood
from .posterior import Posterior
from .rules import Rule, build_rule, load_rule

__all__ = [
    "EventLikelihood",
    "ImportanceSampler",
    "NetworkLikelihood",
    "Posterior",
    "Rule",
    "Site",
    "build_rule",
    "importance_sample",
    "lal_waveform",
    "load_rule",
    "read_sites",
    "sample",
]
