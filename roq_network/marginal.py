"""The likelihood of a model's own parameters, and the draws of the rest that complete a sample."""

import copy
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.special
from numpy.typing import NDArray

import roq_burst as rb
from roq_burst import _require

from . import model_calls
from .draws import Integrals, Weighted
from .event import EventLikelihood
from .kernels.extrinsic import DRAW, SEEN, Extrinsic
from .kernels.integral import integrate
from .kernels.network import RA, Network, parts_of
from .kernels.polarisation import TWO
from .kernels.sky_draws import pilot_map
from .likelihood import Likelihood
from .posterior import Posterior, is_too_large
from .priors import DISTANCE, Prior, checked_priors, phase_harmonic
from .response import BIASING
from .rules import SKY
from .sky import baseline_axes, from_equatorial, is_first_at_its_site, to_equatorial
from .workers import CHUNK, Workers

# How often a fresh estimate of L at the same point would be accepted by a chain. Draws are added until it is the first
# of these while they cost less than a waveform does, and then until it is the second, beyond which they gain little.
_GOOD_RENEWAL, _LEAST_RENEWAL = 0.7, 0.5
_FEW_SKIES = 128
_MOST_SKIES = 2**13
_MOST_STATES = 512
_NARROW_TIMES = 2e-3  # s. In a narrower range of tc it is drawn first, since few arrival times would fall into it.
_PHASES_PER_SNR = 4  # The phase of a second harmonic is measured to 1 / (2 SNR).
_ALL_NODES = np.array([0, 2**30])
# Where a posterior may rightly press on the end of its prior: angles and spins anywhere, and some others.
_BOUNDED = ("a_1", "a_2", "phase", "theta_jn", "ellipticity", "tilt_1", "tilt_2", "phi_12", "phi_jl")
_PHYSICAL_ENDS = {("mass_ratio", 1), *((name, 0) for name in ("amplitude", "lambda_1", "lambda_2"))}


class Marginal:
    """A likelihood and its priors, and how to draw what is integrated out. Any way leaves the posterior as it is."""

    is_prepared = False  # Whether it has found the posterior, and trained its rule there.

    def __init__(
        self,
        like: Likelihood,
        priors: Mapping[str, Prior],
        harmonic: int,
        workers: Workers | None = None,
        by_harmonics: bool = False,
    ) -> None:
        """The phase is integrated out if it turns the waveform by exp(i `harmonic` phase), or else `by_harmonics`."""
        self.like = like
        self.priors = priors
        self.harmonic = harmonic
        self.by_harmonics = by_harmonics
        self.over_phase = bool(harmonic) or by_harmonics
        self.workers = workers or Workers()
        held = [name for name in priors if priors[name].kind == "fixed"]
        left_out = [*held, "phase"] if self.over_phase else held
        self.free = [name for name in like._model.names if name not in left_out]
        scale = DISTANCE if DISTANCE in set(priors) - set(like.names) else "amplitude"
        self.measured = [name for name in (*like.names[:-1], scale) if name not in held]
        self.judged_edges = [name for name in self.measured if name in priors and name not in _BOUNDED]

        def fixed(name: str) -> float:
            return priors[name].range[0] if name in priors else math.nan

        polarisation = Prior.of("", 0.0) if like._polarisation == TWO else priors[like.names[RA - 1]]
        self.free_angles = ("psi" not in priors) + (polarisation.kind != "fixed")
        self._extrinsic = Extrinsic(
            tc_low=priors["tc"].range[0],
            tc_high=priors["tc"].range[1],
            ra=fixed("ra"),
            dec=fixed("dec"),
            psi=fixed("psi"),
            polarisation=polarisation.histogram(),
            amplitude=priors["amplitude"].histogram(),
            over_phase=self.over_phase,
            orders=np.zeros(1, int),
            starts=_ALL_NODES,
            **self._timing(np.arange(len(like.detectors))),
            sky_map=np.zeros((1, 3)),
            skies=128 if by_harmonics else 32,  # Several harmonics make a dear model, beside which draws are cheap.
            states=32 if by_harmonics else 4**self.free_angles,
            faint=-math.inf,
        )

    @property
    def extrinsic(self) -> Extrinsic:
        if not (self.by_harmonics and isinstance(self.like, EventLikelihood)):
            return self._extrinsic
        orders, starts = np.array(list(self.like.rule.harmonics)), self.like.rule.starts
        return self._extrinsic._replace(orders=orders, starts=starts)

    @classmethod
    def of(
        cls,
        like: Likelihood,
        prior: Mapping[str, Any],
        integrate_phase: bool | None,
        threads: int | None = None,
        pool: Any = None,
    ) -> "Marginal":
        """From what a user gave."""
        _require(isinstance(like, Likelihood), "like must be a NetworkLikelihood or an EventLikelihood")
        priors = checked_priors(like, prior)
        workers = Workers(threads, pool, holds_lock=not like.threaded)
        harmonic = 0
        if integrate_phase is None or integrate_phase:
            if _has_harmonics(like, priors):
                return cls(like, priors, 0, workers, by_harmonics=True)
            try:
                harmonic = phase_harmonic(like, priors)
            except ValueError as error:
                if integrate_phase:
                    cure = "Leave out integrate_phase="
                    raise ValueError(f"the phase cannot be integrated out: {error}. {cure}") from error
        return cls(like, priors, harmonic, workers)

    def with_likelihood(self, like: Likelihood) -> "Marginal":
        other = copy.copy(self)
        other.like = like
        return other

    def points_at(self, u: NDArray) -> NDArray:
        """The model's parameters, from the quantiles of those that are `free`."""
        names = self.like._model.names
        points = np.tile([self.priors[name].range[0] for name in names], (len(u), 1))
        for name, column in zip(self.free, u.T, strict=False):
            points[:, names.index(name)] = self.priors[name].quantiles(column)
        return points

    # ---- The integral

    def integrate(self, points: NDArray, rng: np.random.Generator, picks: int = 1) -> Integrals:
        """A fresh estimate at each point, with so many picks among its draws."""
        calibration = self.like.calibration
        errors = calibration.draw(rng, len(points)) if calibration else np.zeros((len(points), 0))
        return self.repeat(points, rng.random((len(points), 1)), np.zeros(len(points), int), picks, errors)

    def integrate_at(self, u: NDArray, rng: np.random.Generator, picks: int) -> Integrals:
        """The same at the sampler's quantiles."""
        return self.integrate(self.points_at(u), rng, picks)

    def repeat(self, points: NDArray, seeds: NDArray, salts: NDArray, picks: int, errors: NDArray) -> Integrals:
        """The estimates that these `seeds` give. The `salts` change only which of their draws are picked."""
        like, packed, extrinsic = self.like, self.like.state, tuple(self.extrinsic)
        network = Network(*packed)
        count, detectors = len(points), len(like.detectors)
        draws, seen = np.zeros((count, picks), DRAW), np.zeros((count, picks, detectors), SEEN)
        found = Integrals(points, errors, draws, seen, np.zeros((count, detectors)))
        parts = parts_of(points, packed)
        chunks = [slice(first, first + CHUNK) for first in range(0, count, CHUNK)]
        at_nodes = functools.partial(
            model_calls.rows_at_nodes, like._model_at_nodes, network.frequencies, network.counts
        )
        tasks = [(points[chunk], parts[chunk]) for chunk in chunks]

        def work(n: int, values: NDArray) -> None:
            chunk = chunks[n]
            factors = np.ones((len(values), 0, 0), complex)
            if like.calibration:
                factors = like.calibration.factors(errors[chunk], network.frequencies[0])
            given = (parts[chunk], values, factors, seeds[chunk], salts[chunk])
            integrate(*given, packed, extrinsic, draws[chunk], seen[chunk], found.peaks[chunk])

        self.workers.run(at_nodes, tasks, work)
        return found

    # ---- Tuning, at some points that are typical of the posterior

    def tune(self, known: Weighted, rng: np.random.Generator, is_last: bool) -> None:
        points = self.points_at(known.some(8, rng))
        self.set_effort(points, rng)
        self.map_sky(known.directions, np.minimum(known.weights, 1))
        self.add_draws(points, rng, is_last)

    def _set(self, **changes: Any) -> None:
        self._extrinsic = self._extrinsic._replace(**changes)

    def _timing(self, order: NDArray) -> dict[str, NDArray]:
        """The first three of these detectors that are at distinct sites, after the Earth's centre if tc is known."""
        positions = np.vstack([self.like._sites.positions, np.zeros(3)])
        if np.ptp(self.priors["tc"].range) < _NARROW_TIMES:
            order = np.append(-1, order)
        timing = order[is_first_at_its_site(positions[order])][:3]
        return {"timing": timing, "sites": positions[timing], "axes": baseline_axes(positions[timing])}

    def set_effort(self, points: NDArray, rng: np.random.Generator) -> None:
        """Time the loudest detectors, and choose the number of polarisations and what counts as a faint waveform."""
        peaks = self.integrate(points, rng).peaks
        # Each free angle is measured to about 1 / SNR, and a second detector is needed to tell two apart.
        snr = math.sqrt(2 * peaks.sum(axis=1).mean())
        wanted = snr**2 / 20 if self.free_angles == 2 and len(self.like.detectors) > 1 else snr
        if self.by_harmonics:
            wanted = max(_PHASES_PER_SNR * snr, 32)
        has_states = self.free_angles or self.by_harmonics
        states = 8 * math.ceil(min(max(wanted, 1), _MOST_STATES) / 8) if has_states else 1
        timing = self._timing(np.argsort(-peaks.mean(axis=0), kind="stable"))
        self._set(**timing, sky_map=np.zeros((1, 3)), states=states, faint=float(peaks.sum(axis=1).min() - 10))

    def map_sky(self, directions: NDArray, weights: NDArray) -> None:
        """Draw from a map of these too, given as (draws, picks, 3).

        Timing misses the fringes that the phases leave on the sky. They hardly move with the waveform.
        """
        if "ra" not in self.priors and len(self.like.detectors) > 1 and weights.any():
            each = np.repeat(weights, directions.shape[1])
            self._set(sky_map=pilot_map(directions.reshape(-1, 3), each, self.extrinsic.axes))

    def learn_sky(self, points: NDArray, rng: np.random.Generator) -> None:
        """Make the map from draws of its own. The heaviest are capped, so that none stands alone."""
        for _ in range(2):
            integrals, weights = self._many_times(points, 192, rng)
            weights = np.minimum(weights, np.sort(weights, axis=1)[:, [-16]] + 1e-300)
            weights /= weights.sum(axis=1, keepdims=True)
            self.map_sky(integrals.draws["direction"], weights.ravel() * np.isfinite(integrals.log_l))

    def add_draws(self, points: NDArray, rng: np.random.Generator, is_last: bool) -> bool:
        """Double the skies while they are cheap, and say whether that was enough. If it `is_last`, go on as need be."""
        while (renewal := self._renewal(points, rng)) < _GOOD_RENEWAL:
            is_dear = self.extrinsic.skies >= _FEW_SKIES
            if is_dear and (not is_last or renewal >= _LEAST_RENEWAL or self.extrinsic.skies >= _MOST_SKIES):
                return False
            self._set(skies=2 * self.extrinsic.skies)
        return True

    def _many_times(self, points: NDArray, count: int, rng: np.random.Generator) -> tuple[Integrals, NDArray]:
        """So many estimates at each point, and each one's share of their sum, as (points, count)."""
        calibration = self.like.calibration
        errors = calibration.draw(rng, len(points)) if calibration else np.zeros((len(points), 0))
        size = len(points) * count
        repeated = np.repeat(points, count, axis=0), rng.random((size, 1)), np.zeros(size, int)
        integrals = self.repeat(*repeated, 1, np.repeat(errors, count, axis=0))
        return integrals, scipy.special.softmax(integrals.log_l.reshape(-1, count).clip(-1e100), axis=1)

    def _renewal(self, points: NDArray, rng: np.random.Generator) -> float:
        """The mean of min(L, L') over that of L, for pairs of estimates: 1 if exact, near 0 if a chain would stick."""
        _, weights = self._many_times(points, 32, rng)
        pairs = np.minimum(weights[:, :, None], weights[:, None, :]).sum(axis=(1, 2))
        return float(np.mean(pairs - 1) / 31)

    # ---- The result

    def samples(self, integrals: Integrals, rng: np.random.Generator) -> dict[str, NDArray]:
        """Every parameter, from each integral's first pick. One harmonic's phase follows von Mises's law."""
        like, draws, seen = self.like, integrals.draws[:, 0], integrals.seen[:, 0]
        samples = dict(zip(like._model.names, integrals.points.T, strict=True))
        if like._polarisation != TWO:
            samples[like.names[RA - 1]] = draws["polarisation"]
        amplitude, tc = draws["amplitude"], draws["tc"]
        samples["ra"], samples["dec"] = to_equatorial(draws["direction"], like.start, tc)
        samples["psi"] = draws["psi"] % math.pi
        samples |= {name: np.full(len(tc), self.priors[name].range[0]) for name in SKY if name in self.priors}
        samples |= {"tc": tc, "amplitude": amplitude}
        if DISTANCE in self.priors and DISTANCE not in like.names:
            samples[DISTANCE] = 1 / np.maximum(amplitude, 1e-300)
        if like.calibration:
            samples |= zip(like.calibration.names, integrals.errors.reshape(len(tc), -1).T, strict=True)

        z, norms = seen["overlap"], np.maximum(seen["norm"], 1e-300)
        if self.by_harmonics:
            samples["phase"] = self.priors["phase"].range[0] + draws["polarisation"]
        elif self.harmonic:
            low, high = self.priors["phase"].range
            periods = round(abs(self.harmonic) * (high - low) / (2 * math.pi))
            angle = rng.vonmises(-np.angle(z.sum(axis=1)), amplitude * np.abs(z.sum(axis=1)))
            turned = angle + 2 * math.pi * rng.integers(periods, size=len(z))
            samples["phase"] = low + turned / self.harmonic % (high - low)
            z = z * np.exp(1j * angle)[:, None]
        samples["log_likelihood"] = amplitude * np.sum(z.real - amplitude[:, None] * norms / 2, axis=1)
        samples["network_snr"] = z.real.sum(axis=1) / np.sqrt(norms.sum(axis=1))
        samples |= zip((f"snr_{name}" for name in like.detectors), (z.real / np.sqrt(norms)).T, strict=True)
        return {name: np.ascontiguousarray(column) for name, column in samples.items()}

    def doubts(self, samples: Mapping[str, NDArray]) -> list[str]:
        """That the response should have moved."""
        like = self.like
        best = {name: column[samples["log_likelihood"].argmax()] for name, column in samples.items()}
        point = np.array([best[name] for name in like._model.names])
        direction = from_equatorial(best["ra"], best["dec"], like.start, best["tc"])
        lost = 0.0 if like._is_fixed_by_choice else like._lost_if_fixed(point, direction) * best["network_snr"] ** 2
        if lost <= BIASING:
            return []
        return [
            f"the antenna patterns are held fixed, for short arms. In real strain that costs about {lost:.2g} in "
            "log L, and biases the posterior. They move only for the dominant mode with aligned spins, on an event's "
            "own rule, and without calibration"
        ]

    def posterior(
        self,
        samples: dict[str, NDArray],
        evidence: rb.Evidence,
        ess: dict[str, float],
        errors: NDArray,
        doubts: list[str],
        calls: int | None = None,
        chain: rb.Chain | None = None,
        rhat: dict[str, float] | None = None,
    ) -> Posterior:
        """With the checks that do not depend on the sampler. `errors` are those of log L at some of the samples."""
        found = [*doubts, *self.doubts(samples)]
        for name in self.judged_edges:
            for side, edge in rb.pressed_edges(samples[name], *self.priors[name].range, self.priors[name].kind):
                if (name, edge) not in _PHYSICAL_ENDS:
                    cure = "unless that edge is physical, widen it"
                    found.append(f"{name} presses on the {side} edge of its range, {edge:g}; {cure}")
        if not evidence.error < 0.5:
            found.append(f"ln Z is uncertain by {evidence.error:.2g}; sample for longer, or narrow the prior")
        error = float(np.abs(errors).max())
        if is_too_large(errors):
            found.append(
                f"log L is off by up to {error:.2g} at the samples, against the sum over all bins; "
                "narrow the prior, or build a finer rule"
            )
        return Posterior(samples, *evidence, ess, rhat or {}, self.over_phase, found, chain, error, self.like, calls)


def _has_harmonics(like: Likelihood, priors: Mapping[str, Prior]) -> bool:
    """Whether the model is a sum of harmonics of the phase, and the phase's prior is even over one turn."""
    if not (isinstance(like, EventLikelihood) and len(like._harmonics) > 1 and like._polarisation == TWO):
        return False
    phase = priors.get("phase", Prior.of("phase", 0.0))
    return phase.kind in ("uniform", "periodic") and math.isclose(np.ptp(phase.range), 2 * math.pi, rel_tol=1e-5)
