"""The masks of S5 and S6, whose bits have other names, another order and, for injections, the opposite sense."""

import h5py
import lal
import lalframe
import numpy as np
import pytest
from test_strain import RATE, STRAIN, in_scratch_folder, one, refused  # noqa: F401 (the fixture applies by itself)

from roq_followup import InputError, follow_up

START = 815411200
QUALITY = ["DATA", *(f"CBC{mass}_CAT{level}" for mass in ("HIGH", "LOW") for level in (1, 2, 3, 4))]
QUALITY += ["BURST_CAT1", "BURST_CAT2", "BURST_CAT3", "BURST_CAT2E", "BURST_CAT3E", "CW_CAT1", "STOCH_CAT1"]
INJECTIONS = ["HW", "HW_CBC", "HW_BURST", "HW_CW", "HW_STOCH"]
WHEN = f"at GPS {START + 2} to {START + 3}"


def as_hdf5(quality, injections, named):
    with h5py.File("a.hdf5", "w") as file:
        file["H2:strain"] = STRAIN
        file.attrs.update(Xstart=START, Xspacing=1 / RATE)
        file["quality/simple/DQmask"] = quality
        file["quality/injections/Injmask"] = injections
        if named:
            file["quality/simple/DQShortnames"] = np.array(QUALITY, "S")
            file["quality/injections/InjShortnames"] = np.array(INJECTIONS, "S")
    return "a.hdf5"


def as_frame(quality, injections, named):
    epoch, unit = lal.LIGOTimeGPS(START), lal.DimensionlessUnit
    masks = {"H2:LOSC-DQMASK": (quality, QUALITY), "H2:LOSC-INJMASK": (injections, INJECTIONS)}
    frame = lalframe.FrameNew(epoch, 4, "test", 0, 0, 0)
    for name, (values, _) in masks.items():
        mask = lal.CreateINT4TimeSeries(name, epoch, 0, 1, unit, 4)
        mask.data.data = np.array(values, np.int32)
        lalframe.FrameAddINT4TimeSeriesProcData(frame, mask)
    lalframe.FrameWrite(frame, "masks.gwf")

    # LAL's series cannot hold such a unit, so it is set on the channels as they are copied.
    file = lalframe.FrameUFrFileOpen("masks.gwf", "r")
    frame = lalframe.FrameNew(epoch, 4, "test", 0, 0, 0)
    for name, (_, bits) in masks.items():
        channel = lalframe.FrameUFrChanRead(file, name, 0)
        if named:
            lalframe.FrameUFrChanVectorSetUnitY(channel, "".join(f"{i}:{bit} " for i, bit in enumerate(bits)))
        lalframe.FrameUFrameHFrChanAdd(frame, channel)
    strain = lal.CreateREAL8TimeSeries("H2:LOSC-STRAIN", epoch, 0, 1 / RATE, unit, STRAIN.size)
    strain.data.data = STRAIN
    lalframe.FrameAddREAL8TimeSeriesProcData(frame, strain)
    lalframe.FrameWrite(frame, "a.gwf")
    return "a.gwf"


@pytest.fixture(params=[as_hdf5, as_frame])
def make(request):
    def file(fails=(), injected=(), named=True):
        """With these bits marking the third of four seconds."""
        good = 2 ** len(QUALITY) - 1
        bad = good - sum(2 ** QUALITY.index(name) for name in fails)
        injection = sum(2 ** INJECTIONS.index(name) for name in injected)
        return request.param([good, good, bad, good], [0, 0, injection, 0], named)

    return file


def warnings(path):
    source = one(path)
    source.read(START, START + 4)
    return source.warnings(START, START + 4)


def test_quality_bits_are_read_by_their_names(make):
    assert warnings(make()) == []
    for name in QUALITY:
        if name in ("DATA", "BURST_CAT1", "BURST_CAT2"):
            refused(f"flag {name} {WHEN}", make([name]))
        elif name.startswith(("CBC", "BURST")):
            assert warnings(make([name])) == [f"H2: the data fails the quality flag {name} {WHEN}"]
        else:
            assert warnings(make([name])) == []


def test_a_set_bit_is_an_injection(make):
    for name, kind in (("HW_CBC", "binary merger "), ("HW_BURST", "burst "), ("HW_STOCH", "stochastic "), ("HW", "")):
        assert warnings(make(injected={"HW", name})) == [f"H2: a {kind}hardware injection is flagged {WHEN}"]
    assert warnings(make(injected=["HW", "HW_CW"])) == []


def test_an_early_mask_without_names_is_not_read_in_a_later_order(make):
    found = warnings(make(["CBCHIGH_CAT4"], named=False))
    assert found
    assert all("does not name its bits" in warning for warning in found)
    refused(f"flag DATA {WHEN}", make(["DATA"], named=False))


@pytest.mark.slow
def test_the_glitch_beside_gw170817_can_be_analysed_on_request(shared_data, cache):
    (path,) = (shared_data / "strain" / "GW170817").glob("L-*")
    options = {"f0": (100, 200), "q": (2, 10), "window": 0.03, "effective_samples": 200, "wavelets": 0, "cache": cache}
    with pytest.raises(InputError, match=r"quality flag BURST_CAT2.*allow_flagged="):
        follow_up({"L1": path}, 1187008881.39, **options)
    result = follow_up({"L1": path}, 1187008881.39, allow_flagged=True, **options)
    assert result.verdict == "single"
    assert result.network_snr > 300
    assert any("fails the quality flag BURST_CAT2" in warning for warning in result.warnings)
