"""From detector strain to a posterior and a report, for a burst or a binary.

Call `follow_up` or `measure_binary`, or run `python -m roq_followup --help` or `python -m roq_followup.binary --help`.
The names here, the two commands and the files that they write are the interface. The modules are private.
"""

from .api import follow_up, measure_binary
from .conditioned import Conditioned, condition
from .data.strain_memory import Strain
from .errors import InputError
from .result import Result

__all__ = ["Conditioned", "InputError", "Result", "Strain", "condition", "follow_up", "measure_binary"]
