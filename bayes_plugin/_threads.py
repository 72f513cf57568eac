"""One BLAS thread, for work on matrices so small that more threads only wait for each other."""

import contextlib
import threading
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


class _OneThread(contextlib.ContextDecorator):
    """The limit is the whole process's, so it lasts until the last of our threads is done."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _libraries().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


@cache
def _libraries() -> Any:
    """Finding them takes milliseconds, and NumPy's and SciPy's are loaded by the first call."""
    return ThreadpoolController()


one_thread = _OneThread()
