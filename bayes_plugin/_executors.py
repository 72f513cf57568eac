"""Sharing work through a `concurrent.futures` executor or a Dask client."""

from concurrent.futures import Executor


def as_executor(given: Executor) -> Executor:
    """Get the executor of a Dask client. `pure=False` stops Dask from merging similar jobs."""
    return given.get_executor(pure=False) if hasattr(given, "get_executor") else given
