"""Sharing work through a `concurrent.futures` executor or a Dask client."""

from concurrent.futures import Executor


def as_executor(given: Executor) -> Executor:
    """A Dask client has one inside. `pure=False` keeps it from merging jobs that look alike."""
    return given.get_executor(pure=False) if hasattr(given, "get_executor") else given
