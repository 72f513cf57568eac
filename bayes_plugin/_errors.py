"""Every error and warning that the library raises on purpose."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType


class BayesError(Exception):
    """The base of every deliberate error."""


class InputError(BayesError, ValueError):
    """An argument or a file is not valid."""


class ConvergenceError(BayesError):
    """An integral diverges, or a result did not settle."""


class LimitError(BayesError):
    """The job is past a stated limit.

    When `optimum` raises it, `bounds` holds a lower and an upper bound on the optimum.
    """

    bounds: tuple[float, float] | None = None


class NotRunnableError(BayesError):
    """No circuit of Gaussian gates and standard detectors makes this measurement."""


class BayesWarning(UserWarning):
    """A result stands, but is less accurate or less meaningful than it looks."""


_held: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect our warnings about a result that may be discarded. Safe across threads."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Warn from the first line outside the library, so that filters act on each call site."""
    held = _held.get()
    if held is not None:
        held.append(message)
        return
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame and frame.f_globals.get("__name__", "").startswith("bayes_"):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, BayesWarning, stacklevel=depth)
