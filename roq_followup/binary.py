"""The command for binaries: `python -m roq_followup.binary`, or `roq-binary`."""

import sys
from collections.abc import Sequence

from . import cli


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    return cli.run(cli.BINARY, argv)


if __name__ == "__main__":
    sys.exit(main())
