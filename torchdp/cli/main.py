"""The entry point: run one command, and turn whatever ends it into an exit status."""

from __future__ import annotations

import os
import signal
import sys
import warnings
from collections.abc import Sequence

from torchdp.cli.flags import make_parser
from torchdp.cli.signals import on_stop
from torchdp.cli.source import note


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Returns 0, or 1 after an error; bad flags exit with 2."""
    args = make_parser().parse_args(argv)
    try:
        with on_stop(signal.SIG_DFL), warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
            from torchdp.cli import commands

            getattr(commands, args.command)(args)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:  # the reader has had enough, as `head` does; spare it the last flush
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        note(f"torchdp: error: {_describe(error)}")
        return 1
    return 0


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, (ValueError, ImportError)):
        return str(error)
    return f"{type(error).__name__}: {error} (python -X dev -m torchdp shows the traceback)"
