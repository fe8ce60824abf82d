"""From detector strain to a burst posterior and a report: `python -m roq_followup --help`.

The command and the files that it writes are the interface. The modules are private to it.
"""

__all__: list[str] = []
