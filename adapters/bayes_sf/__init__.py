"""Strawberry Fields programs in, and circuits that run out.

Import this before `strawberryfields`: it lets version 0.23 load on current SciPy.
"""

from . import _shim  # noqa: F401

# isort: split
from ._blackbird.reading import load
from ._blackbird.writing import save
from ._closed_form import closed_form
from ._emit import measure, to_program
from ._engine import engine
from ._family import family
from ._probe import best_probe, tune
from ._simulate import simulate

__all__ = [
    "best_probe",
    "closed_form",
    "engine",
    "family",
    "load",
    "measure",
    "save",
    "simulate",
    "to_program",
    "tune",
]
