"""Maps of samples whose true density is known."""

import numpy as np
import pytest
from astropy_healpix import uniq_to_level_ipix
from followup_cases import GPS
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy import stats

from roq_followup.outputs import sky_figure
from roq_followup.outputs.sky_map import SQUARE_DEGREES, _Mixture, make_sky_map
from roq_network.sky import baseline_axes, sites, to_equatorial

DETECTORS = ["H1", "L1", "V1"]
AXES = baseline_axes(sites(DETECTORS).positions)


def spot(centre, width):
    def draw(size, rng):
        return stats.vonmises_fisher(centre / np.linalg.norm(centre), width**-2).rvs(size, random_state=rng)

    return draw, 2 * np.pi * width**2 * np.log(10)


def ring(size, rng):
    z, phi = rng.normal(0.6, 0.004, size), rng.uniform(0, 2 * np.pi, size)
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(phi), np.sqrt(1 - z**2) * np.sin(phi), z]) @ AXES


def anywhere(size, rng):
    return stats.uniform_direction(3).rvs(size, random_state=rng)


CASES = {
    "a spot": spot(np.array([0.3, -0.5, 0.4]), 0.03),
    "a tiny spot where the azimuth wraps": spot(AXES[0] + 0.3 * AXES[2], 0.002),
    "a spot on the baseline": spot(AXES[2], 0.1),
    "a spot on the Earth's axis": spot(np.array([0.0, 0.0, 1.0]), 0.05),
    "a thin ring": (ring, 2 * np.pi * 2 * 1.645 * 0.004),
    "the whole sky": (anywhere, 0.9 * 4 * np.pi),
}


@pytest.mark.parametrize("name", CASES)
def test_the_region_has_the_true_area_and_holds_what_it_claims(name):
    draw, area = CASES[name]
    rng = np.random.default_rng(0)
    sky = make_sky_map(*to_equatorial(draw(2000, rng), GPS), DETECTORS, GPS)
    assert sky.areas.sum() == pytest.approx(4 * np.pi) and sky.density @ sky.areas == pytest.approx(1)
    assert sky.area(0.9) == pytest.approx(area * SQUARE_DEGREES, rel=0.15)
    levels = sky.levels()[sky.pixels_at(*to_equatorial(draw(5000, rng), GPS))]
    assert np.mean(levels < 0.9) == pytest.approx(0.9, abs=0.03)


def test_chains_that_never_moved_still_give_a_map():
    sky = make_sky_map(np.repeat([1.0, 2.0], 128), np.repeat([0.5, -0.5], 128), DETECTORS, GPS)
    assert sky.density @ sky.areas == pytest.approx(1)


def test_a_tiny_map_stops_at_the_order_that_ligo_skymap_can_flatten():
    draw, _ = spot(np.array([0.3, -0.5, 0.4]), 0.003)
    sky = make_sky_map(*to_equatorial(draw(2000, np.random.default_rng(0)), GPS), DETECTORS, GPS)
    assert uniq_to_level_ipix(sky.uniq)[0].max() == 11


@pytest.mark.parametrize("scale", [0.45, 1.0, 1.3])
def test_each_smoothing_is_a_density_of_unit_mass_with_scipys_values(scale):
    """The map is normalised at the end, so a fault here would only make it choose the wrong smoothing."""
    factors = np.array([[[0.1, 0.0], [0.05, 0.2]], [[0.03, 0.0], [-0.1, 0.4]]])
    mixture = _Mixture(np.array([[0.1, 3.0], [0.98, 0.2]]), factors)
    z, phi = np.meshgrid((np.arange(400) + 0.5) / 200 - 1, (np.arange(200) + 0.5) * np.pi / 100)
    points = np.column_stack([z.ravel(), phi.ravel()])
    (density,) = mixture.densities(points, [scale])
    assert 4 * np.pi * density.mean() == pytest.approx(1, rel=1e-3)
    expected = stats.multivariate_normal([0.1, 3.0], scale**2 * factors[0] @ factors[0].T).pdf(points) / 2
    near = expected > 0.1
    np.testing.assert_allclose(density[near], expected[near], rtol=3e-3)


def test_two_islands_are_drawn_where_they_lie_with_nothing_between():
    rng = np.random.default_rng(0)
    ra = np.repeat([np.pi - 1, np.pi + 1], 500) + rng.normal(0, 0.08, 1000)
    sky = make_sky_map(ra, rng.normal(0.3, 0.08, 1000), ["H1", "L1", "V1"], 1.4e9)
    figure = sky_figure.sky_map(sky, True, None)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    red, _, blue, _ = np.moveaxis(np.asarray(canvas.buffer_rgba(), int)[::-1], -1, 0)

    def is_blue(longitude):
        x, y = figure.axes[0].transData.transform((longitude, 0.3)).astype(int)
        return (blue - red)[y - 40 : y + 40, x - 10 : x + 10].max() > 30

    assert [is_blue(longitude) for longitude in (-1, 0, 1)] == [True, False, True]
