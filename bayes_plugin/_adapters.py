"""What the adapters that ship with the core share with it, beyond its public names."""

from . import _limits as limits
from ._arrays import Array, finite
from ._bound_arguments import without_bound_arguments
from ._closed_form.formulas import ClosedForm
from ._executors import as_executor
from ._files import PathLike
from ._inference.plan import demands
from ._numerics.compiled import compiled_exactly
from ._optics.symplectic import nearest_symplectic
from ._problem.losses.named import LossLike
from ._problem.prior import PriorLike, Seed
from ._problem.problem import Estimated, Noise, model_of
from ._projection.projected import BasisLike
from ._records.records import Records, read_columns
from ._results.strategy import plan_of, posterior_of
from ._states.checks import Values
from ._threads import one_thread
from ._tuning.see_saw import best_input
from ._tuning.tune import Objective, Tuned
from ._warnings import held_warnings, warn

__all__ = [
    "Array",
    "BasisLike",
    "ClosedForm",
    "Estimated",
    "LossLike",
    "Noise",
    "Objective",
    "PathLike",
    "PriorLike",
    "Records",
    "Seed",
    "Tuned",
    "Values",
    "as_executor",
    "best_input",
    "compiled_exactly",
    "demands",
    "finite",
    "held_warnings",
    "limits",
    "model_of",
    "nearest_symplectic",
    "one_thread",
    "plan_of",
    "posterior_of",
    "read_columns",
    "warn",
    "without_bound_arguments",
]
