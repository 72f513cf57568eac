import os

# Test processes run side by side, and their matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from sympy.core.cache import clear_cache

import bayes_sf  # noqa: F401

import strawberryfields as sf


@pytest.fixture(autouse=True)
def fresh_strawberry_fields():
    clear_cache()  # stale symbols from another test would break runs on stock engines
    yield
    sf.hbar = 2
