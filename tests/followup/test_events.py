"""Real strain, from the LIGO Scientific and Virgo Collaborations through GWOSC, as one sine-Gaussian."""

import pytest

from roq_followup import follow_up

TIMES = {"GW150914": 1126259462.42, "GW170814": 1186741861.53, "GW190521": 1242442967.45}


@pytest.fixture
def run(shared_data, cache):
    def run(event, detectors=("H1", "L1"), offset=0, psd=None, samples=200):
        folder = shared_data / "strain" / event
        strain = {detector: next(folder.glob(f"*{detector}*5")) for detector in detectors}
        options = {"psd": psd, "effective_samples": samples, "wavelets": 0, "cache": cache}
        return follow_up(strain, TIMES[event] + offset, **options).to_dict()

    return run


@pytest.mark.slow
def test_gw150914(run):
    result = run("GW150914", samples=1000)
    assert result["verdict"] == "coherent"
    assert 14.4 < result["network_snr"] < 16.1
    assert 125 < result["f0"][1] < 153
    assert result["q"][0] < 3 < result["q"][2]
    assert result["effective_samples"] >= 1000 and result["rhat"] < 1.02
    assert result["quadrature_error"] < 1e-3
    assert result["warnings"] == []
    snrs = [fit["network_snr"] for fit in result["sine_gaussian"]["psd_dependence"].values()]
    assert len(set(snrs)) == 2 and snrs == pytest.approx([result["network_snr"]] * 2, abs=1)


@pytest.mark.slow
def test_gw150914_under_the_catalogues_psds(run, shared_data):
    result = run("GW150914", psd=shared_data / "psd" / "GWTC1_GW150914_PSDs.dat")
    assert 14.4 < result["network_snr"] < 16.1
    assert list(result["sine_gaussian"]["psd_dependence"]) == ["estimated off source"]


@pytest.mark.parametrize(
    ("event", "snr", "f0", "q"), [("GW170814", (9, 10.5), 98, 4), ("GW190521", (12.6, 15.2), 58, 6)]
)
@pytest.mark.slow
def test_other_events(run, event, snr, f0, q):
    result = run(event)
    assert result["log_bayes"] > 15 and result["log_bayes_coherent"] > 0
    assert snr[0] < result["network_snr"] < snr[1]
    assert result["f0"][0] < f0 < result["f0"][2]
    assert result["q"][0] < q < result["q"][2]


@pytest.mark.parametrize("offset", [-8, 6])
@pytest.mark.slow
def test_quiet_times_give_no_evidence(run, offset):
    result = run("GW150914", offset=offset)
    assert result["verdict"] == "noise"
    assert result["log_bayes"] < 0


@pytest.mark.slow
def test_virgos_louder_noise_gets_its_own_psd_and_is_no_burst(run):
    result = run("GW170814", ("H1", "L1", "V1"), offset=7)
    assert result["verdict"] == "noise"
    assert result["warnings"][0].startswith("V1: the PSD is fitted")


@pytest.mark.slow
def test_under_the_estimate_virgos_lone_feature_is_not_coherent(run, monkeypatch):
    monkeypatch.setattr("roq_followup.data.psd_choice.noise_levels", lambda _: [])
    result = run("GW170814", ("H1", "L1", "V1"), offset=7)
    virgo = result["sine_gaussian"]["detectors"]["V1"]["alone"]
    assert virgo["network_snr"] == pytest.approx(10, abs=1)
    assert virgo["quantiles"]["f0"][1] == pytest.approx(270, abs=5)
    assert result["verdict"] == "glitch"
    assert any("V1: the whitened data has variance" in warning for warning in result["warnings"])
