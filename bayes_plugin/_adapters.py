"""What the adapters that ship with the core share with it, beyond its public names."""

from . import _limits as limits
from ._records.records import Records, read_columns
from ._warnings import warn

__all__ = ["Records", "limits", "read_columns", "warn"]
