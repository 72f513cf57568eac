"""Write api.md from the docstrings."""

import inspect
import re
from functools import cached_property
from pathlib import Path

import bayes_plugin as bp
import bayes_qutip
import bayes_sf
from bayes_plugin._closed_form.formulas import ClosedForm
from bayes_plugin._inference.forecast import Forecast
from bayes_plugin._results.compare import Comparison
from bayes_plugin._sweep.sweep import Sweep
from bayes_plugin._tuning.tune import Tuned
from bayes_qutip._reference import Reference
from bayes_sf._probe import BestProbe
from bayes_sf._simulate import Simulation

INTRODUCTION = """# API reference

Generated from the docstrings by `make docs`. What is listed here stays compatible from release to
release. The examples assume `import bayes_plugin as bp`, the adapters, `numpy as np`, `qutip`,
`strawberryfields as sf` and `from scipy import stats`.
"""
RETURNED = [BestProbe, ClosedForm, Comparison, Forecast, Reference, Simulation, Sweep, Tuned]
NOT_BUILT_BY_USERS = [
    bp.Measurement,
    bp.Optimum,
    bp.Polynomial,
    bp.Prior,
    bp.Posterior,
    bp.Projection,
    bp.Strategy,
    *RETURNED,
]


def signature(function):
    """Without annotations, whose text varies between versions of Python and NumPy."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return re.sub(r"<function (\w+).*?>", r"\1", str(inspect.Signature(parameters)))


def prose(thing):
    text, _, example = inspect.cleandoc(thing.__doc__ or "").partition(">>>")
    return text.strip() + (f"\n\n```pycon\n>>>{example}\n```" if example else "")


def members(kind):
    ours = [base for base in reversed(kind.__mro__) if base.__module__.startswith("bayes_")]
    for name, member in sorted({k: v for base in ours for k, v in vars(base).items()}.items()):
        is_property = isinstance(member, property | cached_property)
        if not name.startswith("_") and (is_property or inspect.isroutine(getattr(kind, name))):
            call = "" if is_property else signature(getattr(kind, name))
            yield f"- `.{name}{call}`: {' '.join(prose(member).split('```')[0].split())}"


def entry(name, thing):
    plain = thing in NOT_BUILT_BY_USERS or (
        isinstance(thing, type) and issubclass(thing, Exception)
    )
    parts = [f"### `{name}{'' if plain else signature(thing)}`", prose(thing)]
    if isinstance(thing, type) and thing not in (bp.Heterodyne, bp.PhotonCounting, bp.Threshold):
        parts.append("\n".join(members(thing)))
    return "\n\n".join(filter(None, parts)) + "\n"


def reference():
    parts = [INTRODUCTION]
    for prefix, module in [
        ("bp", bp),
        ("bp.basis", bp.basis),
        ("bayes_sf", bayes_sf),
        ("bayes_qutip", bayes_qutip),
    ]:
        parts.append(f"## {module.__name__}\n\n{prose(module)}\n")
        parts += [
            entry(f"{prefix}.{name}", getattr(module, name))
            for name in module.__all__
            if name != "basis"
        ]
    parts.append("## Returned objects\n")
    return "\n".join(parts + [entry(kind.__name__, kind) for kind in RETURNED])


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference())
