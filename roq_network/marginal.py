"""The likelihood of a model's own parameters, and the draws of the rest that complete a sample."""

import functools
import hashlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from numba import njit
from numpy.typing import NDArray

import roq_burst as rb

from . import model_calls
from .kernels.extrinsic import DRAW, Extrinsic
from .kernels.histograms import DEVIATES, from_coordinates
from .kernels.integral import integrate
from .kernels.network import RA, Network, part_of
from .kernels.polarisation import TWO
from .kernels.sky_draws import pilot_map
from .likelihood import NetworkLikelihood
from .priors import DISTANCE, Prior
from .rules import SKY
from .sky import baseline_axes, is_first_at_its_site, to_equatorial

# How often a fresh estimate of L at the same point would be accepted. Draws are added until it is the first of these
# while they cost less than the waveform does, and then until it is the second, beyond which they gain too little.
_GOOD_RENEWAL, _LEAST_RENEWAL = 0.7, 0.5
_FEW_SKIES = 128
_MOST_SKIES = 2**13
_MOST_STATES = 512


class Integrals(NamedTuple):
    """The integral at each of some places: a DRAW, and each detector's own peak of log L."""

    draws: NDArray
    peaks: NDArray


class Marginal:
    """The likelihood of the model's own parameters, as `roq_burst.metropolis` takes it.

    In its coordinates each prior is a normal distribution, unless it is periodic. A posterior is then rounder and has
    no sharp edge, and the chain mixes about three times as fast.
    """

    def __init__(self, like: NetworkLikelihood, priors: Mapping[str, Prior], harmonic: int) -> None:
        self.like = like
        self.priors = priors
        self.harmonic = harmonic
        self.threaded = like.threaded
        self.prior: dict[str, Any] = {}
        for name in like._model.names:
            if priors[name].kind == "fixed" or (name == "phase" and harmonic):
                self.prior[name] = 0.0
            else:
                self.prior[name] = (0.0, 1.0, "periodic") if priors[name].kind == "periodic" else (-DEVIATES, DEVIATES)
        if not any(self.prior.values()):  # Nothing is left to the chain, but the draws still need new seeds.
            self.prior["the draws' seed"] = (0.0, 1.0, "periodic")
        self.names = tuple(self.prior)
        is_normal = tuple(entry == (-DEVIATES, DEVIATES) for entry in self.prior.values())
        self.log_prior = _normal_prior(is_normal)
        self.kernel = model_calls.marginal_kernel(like._rows)

        def fixed(name: str) -> float:
            return priors[name].range[0] if name in priors else math.nan

        polarisation = Prior.of("", 0.0) if like._polarisation == TWO else priors[like.names[RA - 1]]
        self.intrinsic = np.array([priors[name].histogram() for name in like._model.names]), np.array(is_normal)
        self.free_angles = ("psi" not in priors) + (polarisation.kind != "fixed")
        timing, axes = self._timing(np.arange(len(like.detectors)))
        self.extrinsic = Extrinsic(
            tc_low=priors["tc"].range[0],
            tc_high=priors["tc"].range[1],
            ra=fixed("ra"),
            dec=fixed("dec"),
            psi=fixed("psi"),
            polarisation=polarisation.histogram(),
            amplitude=priors["amplitude"].histogram(),
            over_phase=bool(harmonic),
            timing=timing,
            axes=axes,
            sky_map=np.zeros((1, 3)),
            skies=32,
            states=4**self.free_angles,
            faint=-math.inf,
        )

    @property
    def state(self) -> tuple[Any, ...]:
        return self.like.state, self.intrinsic, tuple(self.extrinsic)

    def provenance(self) -> dict[str, Any]:
        tables = np.concatenate([prior.histogram() for prior in self.priors.values()])
        prior = {"prior_sha256": hashlib.sha256(tables.data).hexdigest()}
        effort = {"skies": self.extrinsic.skies, "states": self.extrinsic.states, "phase_harmonic": self.harmonic}
        return self.like.provenance() | prior | effort

    def _timing(self, order: NDArray) -> tuple[NDArray, NDArray]:
        """The first three of these detectors that are at distinct sites, and their axes."""
        positions = self.like._sites.positions
        timing = order[is_first_at_its_site(positions[order])][:3]
        return timing, baseline_axes(positions[timing])

    def places(self, chain: rb.Chain) -> NDArray:
        """A chain's samples, with the coordinates that are held."""
        places = np.zeros((len(chain.samples), len(self.names)))
        places[:, [self.names.index(name) for name in chain.names]] = chain.samples
        return places

    def _integrals(self, places: NDArray, picks: NDArray) -> Integrals:
        like, packed = self.like, self.like.state
        network, extrinsic = Network(*packed), tuple(self.extrinsic)
        found = Integrals(np.zeros(len(places), DRAW), np.zeros((len(places), len(like.detectors))))
        for n, (place, pick) in enumerate(zip(places, picks.tolist(), strict=True)):
            point = from_coordinates(place, self.intrinsic)
            part = part_of(point, packed)
            f = network.frequencies[part, : network.counts[part]]
            values = model_calls.remembered_rows(like._model, f.tobytes(), point.tobytes())
            integrate(part, values, place, pick, packed, extrinsic, found.draws[n:], found.peaks[n])
        return found

    def _repeated(self, places: NDArray, count: int) -> Integrals:
        """Independent integrals at each place, shaped (places, count). The last bits are their seeds."""
        nudged = np.repeat(places, count, axis=0)
        nudged.view(np.int64)[:, 0] ^= np.arange(1, len(nudged) + 1)
        draws, peaks = self._integrals(nudged, np.zeros(len(nudged), int))
        return Integrals(draws.reshape(len(places), count), peaks.reshape(len(places), count, -1))

    def _weights(self, draws: NDArray) -> NDArray:
        return scipy.special.softmax(draws["log_l"].clip(-1e100), axis=1)

    def renewal(self, places: NDArray) -> float:
        """The mean of min(L, L') over that of L, for pairs of estimates: 1 if exact, near 0 if a chain would stick."""
        weights = self._weights(self._repeated(places, 32).draws)
        pairs = np.minimum(weights[:, :, None], weights[:, None, :]).sum(axis=(1, 2))
        return float(np.mean(pairs - 1) / 31)

    def _pilot(self, seed: int, start: Mapping[str, float] | None = None) -> NDArray:
        """Some points of a short chain."""
        chain = rb.metropolis(self, self.prior, 64, seed, burn=200, start=start, log_prior=self.log_prior)
        return self.places(chain)[::8]

    def tune(self, seed: int) -> None:
        """Choose how to draw, and how often. Any choice leaves the posterior as it is."""
        places = self._pilot(seed)
        peaks = self._repeated(places, 1).peaks[:, 0]
        timing, axes = self._timing(np.argsort(-peaks.mean(axis=0), kind="stable"))
        # Each free angle is measured to about 1 / SNR, and a second detector is needed to tell two apart.
        snr = math.sqrt(2 * peaks.sum(axis=1).mean())
        wanted = snr**2 / 20 if self.free_angles == 2 and len(self.like.detectors) > 1 else snr
        states = 8 * math.ceil(min(max(wanted, 1), _MOST_STATES) / 8) if self.free_angles else 1
        self._set(timing=timing, axes=axes, states=states)
        if not self._add_draws(places, _GOOD_RENEWAL, _FEW_SKIES):
            if "ra" not in self.priors and len(self.like.detectors) > 1:
                self._learn_sky(places)
                places = self._pilot(seed, dict(zip(self.names, places[-1], strict=True)))
                self._learn_sky(places)
            self._add_draws(places, _LEAST_RENEWAL, _MOST_SKIES)
        self._set(faint=float(self._repeated(places, 1).peaks[:, 0].sum(axis=1).min() - 10))

    def _set(self, **changes: Any) -> None:
        self.extrinsic = self.extrinsic._replace(**changes)

    def _add_draws(self, places: NDArray, renewal: float, most: int) -> bool:
        """Double their number until the estimate is steady enough, and say whether it is."""
        while self.renewal(places) < renewal:
            if self.extrinsic.skies >= most:
                return False
            self._set(skies=2 * self.extrinsic.skies)
        return True

    def _learn_sky(self, places: NDArray) -> None:
        """Timing misses the fringes that a narrow band's phases leave on the sky. They hardly move with the waveform,
        so a map of some weighted draws serves all later ones. The heaviest are capped, so that none stands alone."""
        for _ in range(2):
            draws = self._repeated(places, 192).draws
            weights = self._weights(draws)
            weights = np.minimum(weights, np.sort(weights, axis=1)[:, [-16]] + 1e-300)
            weights *= np.isfinite(draws["log_l"]) / weights.sum(axis=1, keepdims=True)
            if weights.any():
                self._set(sky_map=pilot_map(draws["direction"].reshape(-1, 3), weights.ravel(), self.extrinsic.axes))

    def physical_samples(self, chain: rb.Chain, rng: np.random.Generator) -> dict[str, NDArray]:
        """Repeat each sample's integral, and pick one of its draws. The phase follows a von Mises distribution."""
        like, places = self.like, self.places(chain)
        draws = self._integrals(places, np.arange(len(places))).draws
        points = np.array([from_coordinates(place, self.intrinsic) for place in places])
        samples = dict(zip(like._model.names, points.T, strict=True))
        if like._polarisation != TWO:
            samples[like.names[RA - 1]] = draws["polarisation"]
        amplitude, tc = draws["amplitude"], draws["tc"]
        samples["ra"], samples["dec"] = to_equatorial(draws["direction"], like.start, tc)
        samples["psi"] = draws["psi"] % math.pi
        samples |= {name: np.full(len(tc), self.priors[name].range[0]) for name in SKY if name in self.priors}
        samples |= {"tc": tc, "amplitude": amplitude}
        if DISTANCE in self.priors and DISTANCE not in like.names:
            samples[DISTANCE] = 1 / amplitude

        z = draws["overlap"].copy()
        if self.harmonic:
            low, high = self.priors["phase"].range
            periods = round(abs(self.harmonic) * (high - low) / (2 * math.pi))
            angle = rng.vonmises(-np.angle(z), amplitude * np.abs(z))
            turned = angle + 2 * math.pi * rng.integers(periods, size=len(z))
            samples["phase"] = low + turned / self.harmonic % (high - low)
            z *= np.exp(1j * angle)
        samples["log_likelihood"] = amplitude * (z.real - amplitude * draws["norm"] / 2)
        samples["network_snr"] = z.real / np.sqrt(np.maximum(draws["norm"], 1e-300))
        return {name: np.ascontiguousarray(column) for name, column in samples.items()}


@functools.lru_cache(maxsize=32)
def _normal_prior(is_normal: tuple[bool, ...]) -> Any:
    """The log prior of the samplers' coordinates."""
    weights = np.array(is_normal, float)

    def log_prior(place: NDArray) -> float:
        total = 0.0
        for i in range(weights.size):
            total -= 0.5 * weights[i] * place[i] ** 2
        return total

    return njit(log_prior)
