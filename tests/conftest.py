import os

# Test processes run side by side, and their matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest

import bayes_sf  # noqa: F401

import strawberryfields as sf


@pytest.fixture(autouse=True)
def default_hbar():
    yield
    sf.hbar = 2
