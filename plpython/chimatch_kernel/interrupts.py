"""Lets a host stop a long computation: Python inside PostgreSQL cannot see a cancel by itself."""

import time
from collections.abc import Callable

_INTERVAL_S = 0.1
_check: Callable[[], object] | None = None
_last = 0.0


def watch(check: Callable[[], object] | None) -> None:
    """Have `pulse` call `check`, which raises if the work should stop."""
    global _check
    _check = check


def pulse() -> None:
    """Call this at least twice a second in any loop that can run long."""
    global _last
    if _check is not None and time.monotonic() - _last > _INTERVAL_S:
        _last = time.monotonic()
        _check()
