"""Entry point: sets up the process, and turns a user's error into one line and an exit code."""

import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from ._arguments import parser


def _cache_folder() -> Path:
    if chosen := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(chosen) / "jaxsurv"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxsurv"


def _keep_compiled_programs() -> None:
    import jax

    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            (folder := _cache_folder()).mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # without a cache every run compiles, and nothing else changes
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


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

            _keep_compiled_programs()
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
