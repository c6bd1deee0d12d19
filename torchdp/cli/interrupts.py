"""What Ctrl-C does.

Python acts on a signal only between its own instructions, so one long call into torch or SciPy
would delay it. While nothing needs cleaning up, the signal therefore ends the process outright.
"""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def on_interrupt(handler: Any) -> Iterator[None]:
    """Handle SIGINT by `handler` in this block, unless the caller ignores or handles it."""
    before = signal.getsignal(signal.SIGINT)
    ours = before in (signal.SIG_DFL, signal.default_int_handler)
    if not ours or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
