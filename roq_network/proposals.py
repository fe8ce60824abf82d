"""Densities to draw from, over the unit cube of the priors' quantiles, in which the prior itself is uniform."""

import math
from typing import NamedTuple

import numpy as np
import scipy.special
from numpy.typing import NDArray

from .shear import Shear

_FREEDOM = 8  # Of each Student t distribution. Its tails fall more slowly than any posterior's.
_MOST_COMPONENTS = 12
_MOST_POINTS = 4000  # That a mixture is fitted to.
_ROUNDS = 12  # Of expectation and maximisation.
_LEAST_SIDE = 0.1  # Of the draws go to each side of a mirror.
_EDGE = 1e-12  # No quantile is nearer than this to 0 or 1.


class Mixture(NamedTuple):
    """Student t distributions in the normal deviates of the quantiles, where a posterior is rounder and has no edge.

    A periodic parameter's quantiles are counted from `seams`, where the posterior is thinnest. The distributions lie
    in the coordinates that the `shear` has straightened.
    """

    shares: NDArray
    means: NDArray
    roots: NDArray  # The Cholesky factors of their scale matrices.
    seams: NDArray
    shear: Shear = Shear()

    @classmethod
    def fitted(cls, u: NDArray, weights: NDArray, periodic: NDArray, rng: np.random.Generator) -> "Mixture":
        """To weighted points. The heaviest weights are capped, so that no component collapses onto one point."""
        weights = np.minimum(weights, math.sqrt(np.sum(weights**2)) / 2)
        chances = np.minimum(weights / weights.sum() * _MOST_POINTS, 1)
        kept = rng.random(len(u)) < chances
        u, weights = u[kept], weights[kept] / chances[kept]
        weights *= weights.sum() / np.sum(weights**2)  # They now count effective points.
        seams = np.where(periodic, [_thinnest(column, weights) for column in u.T], 0.0)
        shear = Shear.fitted(deviates(u, seams), weights)
        z = shear.straightened(deviates(u, seams))
        size = z.shape[1]
        whole = np.atleast_2d(np.cov(z.T, aweights=weights, bias=True)) + 1e-14 * np.eye(size)
        count = int(np.clip(weights.sum() / (6 * size + 10), 1, _MOST_COMPONENTS))
        starts = z[rng.choice(len(z), count, replace=False, p=weights / weights.sum())]
        roots = np.tile(np.linalg.cholesky(whole / 2), (count, 1, 1))
        mixture = cls(np.full(count, 1 / count), starts, roots, seams, shear)
        for _ in range(_ROUNDS):
            mixture = mixture._improved(z, weights)
        return mixture

    def _improved(self, z: NDArray, weights: NDArray) -> "Mixture":
        """Each covariance is shrunk towards their mean, as if that had been seen in a few more points."""
        size = z.shape[1]
        owned = scipy.special.softmax(self._log_terms(z), axis=0) * weights + 1e-12
        totals = owned.sum(axis=1)
        means = owned @ z / totals[:, None]
        offsets = z - means[:, None]
        scatters = np.swapaxes(offsets * owned[..., None], 1, 2) @ offsets
        pooled = scatters.sum(axis=0) / totals.sum() + 1e-14 * np.eye(size)
        covariances = (scatters + (size + 2) * pooled) / (totals + size + 2)[:, None, None]
        shares = (totals + 2) / np.sum(totals + 2)
        return self._replace(shares=shares, means=means, roots=np.linalg.cholesky(covariances))

    def _log_terms(self, z: NDArray) -> NDArray:
        """ln of each component's share times its density, as (components, points)."""
        size = z.shape[1]
        whitened = (z - self.means[:, None]) @ np.swapaxes(np.linalg.inv(self.roots), 1, 2)
        squares = np.einsum("kni,kni->kn", whitened, whitened)
        volumes = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1) + size / 2 * math.log(
            _FREEDOM * math.pi
        )
        heights = np.log(self.shares) + math.lgamma((_FREEDOM + size) / 2) - math.lgamma(_FREEDOM / 2) - volumes
        return heights[:, None] - (_FREEDOM + size) / 2 * np.log1p(squares / _FREEDOM)

    def log_density(self, u: NDArray) -> NDArray:
        z = deviates(u, self.seams)
        log_normal = -0.5 * np.sum(z**2 + math.log(2 * math.pi), axis=1)
        return log_sum(self._log_terms(self.shear.straightened(z))) - log_normal

    def draw(self, rng: np.random.Generator, count: int, width: float = 1.0) -> NDArray:
        which = rng.choice(self.shares.size, count, p=self.shares)
        steps = rng.standard_normal((count, self.seams.size)) * np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
        return self._quantiles(which, width * steps)

    def stepped(self, u: NDArray, sizes: NDArray, rng: np.random.Generator) -> NDArray:
        """A step from each point that is reversible under the mixture: x → √(1 - s²) x + s ξ within one component.

        A Student t is a Gaussian whose variance is itself drawn. ξ has a variance that is drawn given x.
        """
        z = self.shear.straightened(deviates(u, self.seams))
        terms = self._log_terms(z)
        which = np.argmax(terms + rng.gumbel(size=terms.shape), axis=0)
        x = np.einsum("nij,nj->ni", np.linalg.inv(self.roots)[which], z - self.means[which])
        variances = (_FREEDOM + np.sum(x**2, axis=1)) / rng.chisquare(_FREEDOM + x.shape[1], len(x))
        fresh = (sizes * np.sqrt(variances))[:, None] * rng.standard_normal(x.shape)
        return self._quantiles(which, np.sqrt(1 - sizes**2)[:, None] * x + fresh)

    def _quantiles(self, which: NDArray, whitened: NDArray) -> NDArray:
        z = self.shear.bent(self.means[which] + np.einsum("nij,nj->ni", self.roots[which], whitened))
        return (scipy.special.ndtr(z).clip(_EDGE, 1 - _EDGE) + self.seams) % 1


class Mirror(NamedTuple):
    """A map that is its own inverse: some quantiles are `reflected`, and some `turned` by half of their range."""

    reflected: NDArray
    turned: NDArray

    def __call__(self, u: NDArray, where: NDArray | bool = True) -> NDArray:
        image = np.where(self.reflected, 1 - u, (u + 0.5 * self.turned) % 1)
        return np.where(np.reshape(where, (-1, 1)), image, u)


class Folded(NamedTuple):
    """A mixture and its mirror image, which has this `share`. Each mode so tells of its twin, even one not yet seen."""

    mixture: Mixture
    mirror: Mirror
    share: float

    @classmethod
    def fitted(
        cls, u: NDArray, weights: NDArray, periodic: NDArray, rng: np.random.Generator, mirror: Mirror
    ) -> "Folded":
        is_image = u[:, mirror.reflected.argmax()] > 0.5
        share = np.clip(np.average(is_image, weights=weights), _LEAST_SIDE, 1 - _LEAST_SIDE)
        return cls(Mixture.fitted(mirror(u, is_image), weights, periodic, rng), mirror, float(share))

    def _log_sides(self, u: NDArray) -> tuple[NDArray, NDArray]:
        own = math.log(1 - self.share) + self.mixture.log_density(u)
        return own, math.log(self.share) + self.mixture.log_density(self.mirror(u))

    def log_density(self, u: NDArray) -> NDArray:
        return np.logaddexp(*self._log_sides(u))

    def draw(self, rng: np.random.Generator, count: int, width: float = 1.0) -> NDArray:
        return self.mirror(self.mixture.draw(rng, count, width), rng.random(count) < self.share)

    def stepped(self, u: NDArray, sizes: NDArray, rng: np.random.Generator) -> NDArray:
        own, image = self._log_sides(u)
        is_image = rng.random(len(u)) < scipy.special.expit(image - own)
        return self.mirror(self.mixture.stepped(self.mirror(u, is_image), sizes, rng), is_image)


Fitted = Mixture | Folded


class Box(NamedTuple):
    """The prior, within these quantiles."""

    low: NDArray
    high: NDArray

    def log_density(self, u: NDArray) -> NDArray:
        inside = ((self.low <= u) & (u <= self.high)).all(axis=1)
        return np.where(inside, -np.log(self.high - self.low).sum(), -np.inf)

    def draw(self, rng: np.random.Generator, count: int) -> NDArray:
        return rng.uniform(self.low, self.high, (count, self.low.size))


class Proposal(NamedTuple):
    """Several densities, and the number of draws from each."""

    parts: list[tuple[Fitted | Box, int]]

    @property
    def size(self) -> int:
        return sum(count for _, count in self.parts)

    def draw(self, rng: np.random.Generator) -> NDArray:
        return np.vstack([density.draw(rng, count) for density, count in self.parts])

    def log_density(self, u: NDArray) -> NDArray:
        terms = [density.log_density(u) + math.log(count / self.size) for density, count in self.parts]
        return np.logaddexp.reduce(terms, axis=0)


def log_sum(terms: NDArray) -> NDArray:
    """ln Σ exp over the first axis, for finite terms."""
    largest = terms.max(axis=0)
    return largest + np.log(np.exp(terms - largest).sum(axis=0))


def deviates(u: NDArray, seams: NDArray) -> NDArray:
    return scipy.special.ndtri(((u - seams) % 1).clip(_EDGE, 1 - _EDGE))


def _thinnest(u: NDArray, weights: NDArray) -> float:
    """The place on a circle that is farthest from the points, by their first two harmonics."""
    places = np.arange(16) / 16
    waves = np.exp(2j * np.pi * np.array([[1], [2]]) * u) @ weights
    return float(places[(waves.conj() @ np.exp(2j * np.pi * np.array([[1], [2]]) * places)).real.argmin()])
