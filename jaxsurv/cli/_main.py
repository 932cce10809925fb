"""Entry point: sets up the process, and turns a user's error into one line and an exit code."""

import os
import re
import sys
import warnings
from collections.abc import Sequence

from ._arguments import parser


def _say(kind: str, message: object) -> None:
    print(f"jaxsurv: {kind}: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 for an error, or 3 for a fit that did not converge. Bad usage exits with 2."""
    arguments = parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("once", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            from ._commands import run

            return run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 130
    except (ValueError, TypeError, OSError, ImportError) as error:
        names_rows = type(error).__name__ == "DataError" and re.search(r"\brows? \d", str(error))
        _say("error", f"{error}{' (Rows of data are counted from 0.)' if names_rows else ''}")
        return 1
