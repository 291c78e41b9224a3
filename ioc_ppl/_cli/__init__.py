"""The command `ioc-ppl`."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from .._errors import InputError
from .arguments import parse
from .text import complain

# Exit statuses. The first is argparse's; a shell reports a signal as 128 plus its number.
_BAD_INPUT, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0, or 2 for bad input."""
    try:
        arguments = parse(sys.argv[1:] if argv is None else argv)
        # The commands are imported late, so that --help doesn't wait for pandas and the solvers.
        import_module(f".{arguments.command}", __name__).run(arguments)
        sys.stdout.flush()
    except InputError as error:
        complain("error", error)
        return _BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:  # The reader, such as `head`, has left. Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    return 0
