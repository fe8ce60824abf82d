"""The simulated burst and the narrow, quick settings that the follow-up's tests share."""

import json
from pathlib import Path

from roq_followup.fitting.settings import Settings
from roq_followup.models import BURST
from roq_followup.models.sine_gaussian.injection import EXAMPLE

ROOT = Path(__file__).resolve().parents[2]
GPS = 1400000000.0
SIGNAL = EXAMPLE
OPTIONS = {"f0": (100, 200), "q": (2, 10), "window": 0.03, "effective_samples": 200, "wavelets": 0}
SETTINGS = Settings.from_options(BURST, OPTIONS)
ODD_NAME = "<b>&'{{ 7 }}' é"


def settings_of(**options):
    return Settings.from_options(BURST, options)


def narrow(**options):
    return settings_of(**OPTIONS | options)


def result_in(folder):
    return json.loads((folder / "result.json").read_text())
