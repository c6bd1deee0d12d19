"""What Ctrl-C and SIGTERM do.

Python acts on a signal only between its own instructions, so one long call into torch or SciPy
would delay it. While nothing needs cleaning up, a signal therefore ends the process outright.
"""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_SIGNALS = [each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGHUP")]


@contextmanager
def on_stop(handler: Any) -> Iterator[None]:
    """Use `handler` in this block, except for a signal that the caller ignores or handles."""
    with ExitStack() as stack:
        for each in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(each) in (signal.SIG_DFL, signal.default_int_handler):
                stack.callback(signal.signal, each, signal.signal(each, handler))
        yield
