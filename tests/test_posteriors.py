"""The default sampler against a posterior integrated on a grid. `python -m benchmarks` runs more seeds."""

import numpy as np
import pytest

from benchmarks.posteriors import deviations

pytestmark = pytest.mark.filterwarnings("ignore::roq_burst.ChainWarning")


@pytest.mark.parametrize("snr", [5, 10, 40, 200])
@pytest.mark.slow
def test_means_widths_and_evidence(snr):
    assert np.all(deviations(snr, draws=2, seeds=1) <= [0.1, 0.1, 0.2])
