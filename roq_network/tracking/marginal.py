"""The marginal likelihood of a tracked binary, in coordinates in which its posterior is nearly a round Gaussian."""

import functools
import math
from collections.abc import Mapping

import numpy as np
import scipy.special
from numpy.typing import NDArray

from roq_burst import _require

from ..draws import Integrals, Weighted
from ..event import LONG, EventLikelihood
from ..kernels.extrinsic import SEEN
from ..marginal import Marginal
from ..proposals import deviates
from ..response import FELT, circular_amplitudes
from ..shear import Shear
from ..sky import baseline_axes, from_equatorial
from .peak import Dechirped, Peak, find_peak
from .ridge import Ridge, points_at, timed_rows
from .sky_cells import KnownSky, SkyCells
from .sky_fit import SkyFit, amplitude_integrals

_WIDE_SNR = 20.0  # The peak is known as if to this SNR, until the detectors are fitted together.
_WIDE_MEMBERS = 192
_MAP_ACCURACY = 0.4  # In log L.
_MOST_MAPS = 4
_CENTRED = 50.0  # A map is made again if its best waveform differs from the one it was made for by a higher SNR².
_MEMBERS = 700
_MEMBERS_BETA = 0.5
_DEGREE = 4  # Of the polynomials that straighten the ridge.
_WIDTH = 1.3  # Of the coordinates' Gaussian, in units of the members' scatter.
_CHUNK = 128
_BANDS = 8  # For each detector, in the test of what the fit leaves...
_SLACK = 1.25  # ...which allows for a PSD that is too low by this factor...
_FALSE_ALARM = 1e-3  # ...and fails so often in noise.


def tracked(plain: Marginal, u: NDArray, rng: np.random.Generator) -> Marginal:
    """Of the binary that templates at these quantiles find. If it needs no tracking, the integral is plain."""
    like, priors = plain.like, plain.priors
    assert isinstance(like, EventLikelihood)
    is_free = plain.free and plain.harmonic and "psi" not in priors
    is_free = is_free and priors["theta_jn"].kind != "fixed" and priors["tc"].kind != "fixed"
    free = "tc, psi, theta_jn and one of the model's own parameters free, and a phase that can be integrated out"
    _require(is_free or not like._must_move, f"to sample with a moving response, leave {free}")
    found = find_peak(plain, u) if is_free else None
    if found is None:
        cure = "check the time, and narrow the prior of the masses"
        _require(not like._must_move, f"the search found no signal to follow with a moving response; {cure}")
        return plain.with_likelihood(like._untracked())
    ridge, peak, data = found
    is_felt = like._lost_if_fixed(points_at(plain, peak.z[None])[0]) * peak.squared_snrs.sum() > FELT
    if like._must_move or -ridge.delays.min() > LONG or (is_felt and like.response == "moving"):
        return TrackedMarginal(plain, ridge, peak, data, rng)
    return plain.with_likelihood(like._untracked())


class TrackedMarginal(Marginal):
    """Its coordinates are the model's free parameters and the arrival time at the loudest detector.

    A shear straightens their ridge, and a Gaussian about that stands in for the prior, so that the sampler's quantiles
    are the Gaussian's. The true prior's density over that is a factor of each integral. Each waveform gets one sky from
    the map, and that sky's shifts. No such change of coordinates has a Jacobian that varies.
    """

    is_prepared = True

    def __init__(self, plain: Marginal, ridge: Ridge, peak: Peak, data: Dechirped, rng: np.random.Generator) -> None:
        super().__init__(plain.like, plain.priors, plain.harmonic, plain.workers)
        self.judged_edges = plain.judged_edges
        self.free = [*plain.free, "tc"]
        self._columns = [plain.like._model.names.index(name) for name in plain.free]
        self._template = points_at(plain, peak.z[None])
        self._data = data
        self._snr = math.sqrt(peak.squared_snrs.sum())
        ridge = self._map_sky(plain, ridge, peak, rng)

        likely = self._sky.likely(rng, _MEMBERS)
        errors = (np.linalg.cholesky(likely.covariance) @ rng.standard_normal((_MEMBERS, 2, 1)))[..., 0]
        targets = likely.rest @ self._fit.shapes + errors @ self._fit.shapes[:2]
        z, times = ridge.members(targets, _MEMBERS_BETA, rng)
        members = np.column_stack([points_at(plain, z)[:, self._columns], times])
        self._centre, self._scale = members.mean(axis=0), members.std(axis=0)
        standard = (members - self._centre) / self._scale
        # A model's later parameters are its finer ones. The mass ratio must be last: nothing fixes it where η peaks.
        thinnest = self._columns.index(self._fit.thinnest)
        order = [thinnest, *(n for n in reversed(range(len(self.free))) if n != thinnest)]
        self._shear = Shear.whole(standard, order, _DEGREE)
        straight = self._shear.straightened(standard)
        self._mean = straight.mean(axis=0)
        self._root = _WIDTH * np.linalg.cholesky(np.cov(straight.T)).T
        self.refine(rng)

    def _map_sky(self, plain: Marginal, ridge: Ridge, peak: Peak, rng: np.random.Generator) -> Ridge:
        """Return the ridge about the waveform that the map was last made for."""
        like = plain.like
        assert isinstance(like, EventLikelihood)
        wide, _ = ridge.members(np.zeros((_WIDE_MEMBERS, ridge.f.size)), min((_WIDE_SNR / self._snr) ** 2, 0.25), rng)
        points = points_at(plain, wide)
        tolerance = (_MAP_ACCURACY / (4 * self._snr)) ** 2
        rough = plain.with_likelihood(like._trained(lambda n: rng.choice(points, n), tolerance, rng, self.workers))
        loudest_first = np.argsort(-peak.squared_snrs)
        arrival = peak.arrivals[loudest_first[0]]
        for _ in range(_MOST_MAPS):
            self._fit = fit = SkyFit(rough, ridge, wide, loudest_first[0], arrival, int(rng.integers(2**31)))
            self._sky: SkyCells | KnownSky
            if "ra" in self.priors:
                ra, dec = (self.priors[name].range[0] for name in ("ra", "dec"))
                self._sky = KnownSky.mapped(from_equatorial(ra, dec, like.start, arrival), fit)
            else:
                self._sky = SkyCells.mapped(baseline_axes(like._sites.positions[loudest_first]), fit)
            best = self._sky.judged.log_l.argmax()
            mapped_for, target = ridge, self._sky.judged.rest[best] @ fit.shapes
            if ridge.curvature @ ridge.bent(target) ** 2 < _CENTRED:
                break
            target = target + self._sky.judged.shifts[best] @ fit.shapes[:2]
            z = ridge.fitted(target[None], np.zeros((1, ridge.origin.size)))
            arrival += ridge.times(ridge.phases(z) - target)[0]
            ridge = Ridge(plain, ridge.f, ridge.curvature, z[0])
        return mapped_for

    def refine(self, rng: np.random.Generator, tolerance: float | None = None) -> None:
        """Train the rule on all that the coordinates' Gaussian reaches within the prior."""
        like = self.like
        assert isinstance(like, EventLikelihood)

        def points(count: int) -> NDArray:
            drawn, _, _, log_ratios = self._drawn(rng.random((8 * count, len(self.free))), rng)
            return drawn[np.argsort(~np.isfinite(log_ratios), kind="stable")[:count]]

        self.tolerance = tolerance or (like.accuracy / (4 * self._snr)) ** 2
        self.like = like._trained(points, self.tolerance, rng, self.workers)

    def tune(self, known: Weighted, rng: np.random.Generator, is_last: bool) -> None:
        pass

    def _apparent(self, u: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The model's parameters and the arrival time, before any sky's shifts; and ln of the Gaussian's density."""
        z = deviates(u, np.zeros(1))
        values = self._centre + self._scale * self._shear.bent(self._mean + z @ self._root)
        points = np.repeat(self._template, len(u), axis=0)
        points[:, self._columns] = values[:, :-1]
        log_volume = np.log(math.sqrt(2 * math.pi) * self._scale * np.abs(self._root.diagonal())).sum()
        return points, self._fit.arrival + values[:, -1], -np.sum(z**2, axis=1) / 2 - log_volume

    def points_at(self, u: NDArray) -> NDArray:
        return self._within_prior(self._apparent(u)[0])

    def _within_prior(self, points: NDArray) -> NDArray:
        return points.clip(*np.transpose([self.priors[name].range for name in self.like._model.names]))

    def _drawn(self, u: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """The model's parameters, directions, tc, and ln of the prior's density over that of the draws."""
        points, arrivals, log_density = self._apparent(u)
        directions, judged, log_ratios = self._sky.draw(rng, len(u))
        points[:, self._fit.thinnest] += judged.shifts[:, 0]
        tc = arrivals + judged.shifts[:, 1] + directions @ self._fit.position
        for name, values in zip(self.free, [*points.T[self._columns], tc], strict=True):
            log_ratios += self.priors[name].log_density(values)
        tc = tc.clip(*self.priors["tc"].range)
        if "ra" in self.priors:
            ra, dec = (np.full(len(u), self.priors[name].range[0]) for name in ("ra", "dec"))
            directions = from_equatorial(ra, dec, self.like.start, tc)
        return self._within_prior(points), directions, tc, log_ratios - log_density

    def integrate_at(self, u: NDArray, rng: np.random.Generator, picks: int) -> Integrals:
        like = self.like
        assert isinstance(like, EventLikelihood)
        filters = like._filters
        points, directions, tc, log_ratios = self._drawn(u, rng)
        seeds = rng.random((len(u), 1))
        chunks = [slice(first, first + _CHUNK) for first in range(0, len(u), _CHUNK)]

        def work(n: int, values: NDArray) -> tuple[NDArray, NDArray]:
            rows = chunks[n]
            seen = filters.seen(values[:, 0], values[:, 1].real, directions[rows])
            z, gram = filters.products(seen, filters.weights_at(directions[rows], tc[rows]))
            draws = amplitude_integrals(self, z.sum(axis=1), gram.sum(axis=1), seeds[rows], picks)
            amplitudes = circular_amplitudes(draws["polarisation"], draws["psi"])
            in_each = np.zeros((*draws.shape, len(like.detectors)), SEEN)
            in_each["overlap"] = np.einsum("ndj,npj->npd", z, amplitudes)
            in_each["norm"] = np.einsum("npj,ndjk,npk->npd", amplitudes.conj(), gram, amplitudes).real
            return draws, in_each

        call = functools.partial(timed_rows, like._model, like.rule.nodes)
        draws, seen = map(np.concatenate, zip(*self.workers.run(call, [points[c] for c in chunks], work), strict=True))
        draws["log_l"] += log_ratios[:, None]
        draws["direction"] = directions[:, None]
        draws["tc"] = tc[:, None]
        return Integrals(points, np.zeros((len(u), 0)), draws, seen, np.zeros((len(u), len(like.detectors))))

    def doubts(self, samples: Mapping[str, NDArray]) -> list[str]:
        """A χ² test of what the best sample leaves, in bands that hold equal shares of its SNR² (Allen 2005)."""
        like, data = self.like, self._data
        signals = like.signals_of(samples, int(samples["log_likelihood"].argmax()), data.f)
        total = freedom = 0.0
        for weighted, weights, h in zip(data.data, data.weights, signals.values(), strict=True):
            powers = weights * np.abs(h) ** 2
            left = weighted * h * np.exp(2j * np.pi * data.f * data.middle) - powers
            bands = (_BANDS * np.cumsum(powers) / max(powers.sum(), 1e-300)).astype(int).clip(0, _BANDS - 1)
            norms = np.bincount(bands, powers)
            squares = np.bincount(bands, left.real) ** 2 + np.bincount(bands, left.imag) ** 2
            total += np.sum(squares[norms > 0] / norms[norms > 0])
            freedom += 2 * np.count_nonzero(norms > 0)
        if scipy.special.chdtrc(freedom, total / _SLACK) > _FALSE_ALARM:
            return []
        kind = "moving" if like.response == "fixed" else "fixed"
        return [
            f"the best fit leaves more along its track than noise would (χ² = {total:.0f} for {freedom:.0f} degrees of "
            f"freedom), so the posterior is biased; check the sites and the priors, and whether the strain was "
            f"simulated with {kind} antenna patterns"
        ]
