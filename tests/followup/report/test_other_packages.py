"""Our samples in pandas, bilby and PESummary."""

from dataclasses import replace

import numpy as np
import pandas
import pytest
from followup_cases import GPS, SETTINGS, result_in
from matplotlib import pyplot
from scipy import stats

from roq_followup import Result
from roq_followup.models.sine_gaussian import polarisation
from roq_followup.models.sine_gaussian.prior import PARAMETERS


@pytest.fixture(scope="module")
def table(finished):
    return pandas.read_csv(finished / "samples.csv")


@pytest.fixture(scope="module")
def theirs(finished):
    import bilby

    return bilby.read_in_result(finished / "bilby_result.json")


def test_the_samples_load_in_pandas_and_bilby(finished, table, theirs):
    assert set(table.format_version) == {theirs.meta_data["format_version"]} == {2}
    np.testing.assert_allclose(theirs.posterior[theirs.search_parameter_keys], table[list(PARAMETERS)])
    np.testing.assert_allclose([theirs.posterior.Q, table.Q], [table.q] * 2)
    assert theirs.meta_data["verdict"] == "coherent"
    np.testing.assert_allclose(table.geocent_time - GPS, table.time_offset, atol=1e-6)
    assert table.f0.median() == pytest.approx(result_in(finished)["f0"][1])
    assert theirs.log_bayes_factor == theirs.log_evidence == result_in(finished)["log_bayes"]
    assert theirs.log_noise_evidence == 0


def test_bilbys_file_has_the_verdict_and_the_warnings(finished, tmp_path):
    import bilby

    replace(Result.load(finished), verdict="glitch", warnings=["Take care."]).save(tmp_path)
    told = bilby.read_in_result(tmp_path / "bilby_result.json").meta_data
    assert (told["verdict"], told["warnings"]) == ("glitch", ["Take care."])


def test_bilby_draws_the_priors(theirs):
    assert all(np.all(theirs.priors[name].prob(theirs.posterior[name]) > 0) for name in theirs.search_parameter_keys)
    figure = theirs.plot_corner(["f0", "Q", "hrss", "ellipticity"], priors=True, save=False)
    f0, density = figure.axes[0].lines[-1].get_data()
    pyplot.close(figure)
    np.testing.assert_allclose(density, stats.loguniform(*SETTINGS.f0).pdf(f0))


def test_bilbys_priors_on_the_polarisation_are_those_of_gaussian_amplitudes(theirs):
    rng = np.random.default_rng(0)
    amplitudes = polarisation.draw_amplitudes(np.ones(20_000), rng)
    drawn = polarisation.from_amplitudes(amplitudes, np.full(20_000, 9.0), rng)
    for name in ("ellipticity", "phase", "psi"):
        assert stats.kstest(drawn[name], theirs.priors[name].cdf).pvalue > 0.01


def test_pesummary_knows_the_file_as_bilbys_and_finds_no_mass_ratio(finished, table):
    from pesummary.io import read

    found = read(str(finished / "bilby_result.json"))
    assert type(found).__name__ == "Bilby"
    assert found.extra_kwargs["sampler"]["ln_evidence"] == pytest.approx(result_in(finished)["log_bayes"], abs=0.01)
    assert not {"q", "mass_ratio"} & set(found.samples_dict)
    assert 2 <= min(found.priors["samples"]["Q"]) < max(found.priors["samples"]["Q"]) <= 10
    for loaded in (found, read(str(finished / "samples.csv"))):
        loaded.generate_all_posterior_samples()
        for name in ("Q", "f0", "hrss", "ra", "dec", "geocent_time"):
            np.testing.assert_allclose(loaded.samples_dict[name], table[name], rtol=1e-12)
