"""The distance along each line of sight, as ligo.skymap reads it."""

import numpy as np
import pytest
from astropy_healpix import level_ipix_to_uniq
from scipy import integrate, stats

from roq_followup.outputs.sky_distance import NEIGHBOURS, distances_by_pixel
from roq_followup.outputs.sky_map import SkyMap

SKY = SkyMap(level_ipix_to_uniq(2, np.arange(192)), np.full(192, 1 / (4 * np.pi)))


@pytest.fixture(scope="module")
def theirs():
    from ligo.skymap import distance

    return distance


def isotropic(count):
    rng = np.random.default_rng(0)
    return rng.uniform(0, 2 * np.pi, count), np.arcsin(rng.uniform(-1, 1, count))


@pytest.mark.parametrize("spread", [1e-3, 0.05, 0.2, 0.4, 0.5])
def test_the_three_columns_are_ligo_skymaps_for_the_samples_moments(theirs, spread):
    """With so few samples, every pixel has them all for its neighbours."""
    distance = stats.gamma(spread**-2, scale=400 * spread**2).ppf((np.arange(NEIGHBOURS) + 0.5) / NEIGHBOURS)
    found = distances_by_pixel(SKY, *isotropic(NEIGHBOURS), distance)
    mean, std, norm = theirs.parameters_to_moments(found.mu, found.sigma)
    np.testing.assert_allclose(mean, distance.mean(), rtol=1e-3)
    np.testing.assert_allclose(std, distance.std(), rtol=5e-3)
    np.testing.assert_allclose(found.norm, norm, rtol=5e-3)
    assert (found.mean, found.std) == pytest.approx((distance.mean(), distance.std()))


def test_each_line_of_sight_has_the_distance_of_the_samples_near_it(theirs):
    def typical(ra, dec):
        return 500 + 200 * np.sin(dec) + 100 * np.cos(dec) * np.cos(ra - 1)

    ra, dec = isotropic(20_000)
    distance = typical(ra, dec) * np.random.default_rng(1).normal(1, 0.1, ra.size)
    found = distances_by_pixel(SKY, ra, dec, distance)
    mean, std, _ = theirs.parameters_to_moments(found.mu, found.sigma)
    np.testing.assert_allclose(mean, typical(*SKY.centres()), rtol=0.05)
    assert np.mean(std / mean) == pytest.approx(0.1, rel=0.1)

    pixels = SKY.pixels_at(ra, dec)[:2000]
    places = theirs.conditional_cdf(distance[:2000], found.mu[pixels], found.sigma[pixels], found.norm[pixels])
    assert stats.kstest(places, "uniform").statistic < 0.07


@pytest.mark.parametrize(
    "distance",
    [np.geomspace(1, 1e4, 60), np.full(60, 40.0), np.array([30.0, 40.0, 55.0])],
    ids=["wide", "equal", "three"],
)
def test_samples_that_the_form_cannot_hold_still_give_a_density_with_their_mean(distance):
    found = distances_by_pixel(SKY, *isotropic(distance.size), distance)
    mu, sigma, norm = found.mu[0], found.sigma[0], found.norm[0]
    r = np.linspace(max(mu - 10 * sigma, 0), max(mu, 0) + 10 * sigma, 20_001)
    density = norm * r**2 * stats.norm(mu, sigma).pdf(r)
    assert integrate.trapezoid(density, r) == pytest.approx(1, rel=5e-3)
    assert integrate.trapezoid(r * density, r) == pytest.approx(distance.mean(), rel=5e-3)
