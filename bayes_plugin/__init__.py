"""Bayesian quantum metrology with projected symmetric-posterior-mean (SPM) strategies.

The theory is that of Gandar and Rubio, arXiv:2605.16978.
"""

from . import basis
from ._design.closed_form import closed_form
from ._design.sweep import sweep
from ._design.tune import tune
from ._errors import (
    BayesError,
    BayesWarning,
    ConvergenceError,
    InputError,
    LimitError,
    NotRunnableError,
)
from ._experiment.adaptive import Adaptive
from ._files import read_text, write_text
from ._measurement.base import Measurement
from ._measurement.counting import PhotonCounting
from ._measurement.heterodyne import Heterodyne
from ._measurement.homodyne import Homodyne
from ._measurement.threshold import Threshold
from ._optics.polynomial import Polynomial, p, q
from ._optics.unitary import GaussianUnitary
from ._optimum.optimum import Optimum, optimum
from ._problem.family import DensityFamily, GaussianFamily
from ._problem.loss import Loss
from ._problem.prior import Prior
from ._problem.problem import Problem
from ._projection.project import Projection, project
from ._records.records import read_records
from ._search.compare import compare
from ._search.hardware import Hardware
from ._search.solve import solve
from ._storage.strategy_file import load
from ._strategy.evaluate import evaluate
from ._strategy.posterior import Posterior
from ._strategy.strategy import Strategy

__version__ = "0.1.0"

__all__ = [
    "Adaptive",
    "BayesError",
    "BayesWarning",
    "ConvergenceError",
    "DensityFamily",
    "GaussianFamily",
    "GaussianUnitary",
    "Hardware",
    "Heterodyne",
    "Homodyne",
    "InputError",
    "LimitError",
    "Loss",
    "Measurement",
    "NotRunnableError",
    "Optimum",
    "PhotonCounting",
    "Polynomial",
    "Posterior",
    "Prior",
    "Problem",
    "Projection",
    "Strategy",
    "Threshold",
    "basis",
    "closed_form",
    "compare",
    "evaluate",
    "load",
    "optimum",
    "p",
    "project",
    "q",
    "read_records",
    "read_text",
    "solve",
    "sweep",
    "tune",
    "write_text",
]
