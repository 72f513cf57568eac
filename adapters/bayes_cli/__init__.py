"""The `bayes-plugin` command."""

from ._main import main

__all__ = ["main"]
