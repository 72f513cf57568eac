"""bayes-plugin simulate"""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import bayes_plugin as bp
import bayes_sf
from bayes_sf._simulate import outcomes_at

from . import _typed as typed
from ._outputs import claim
from ._problem import (
    HARDWARE_OPTIONS,
    by_name,
    chosen_strategy,
    read_problem,
    read_projection,
    using_hbar,
)

_SUSPICIOUS = 5  # standard errors


def run(options: Namespace) -> tuple[str, dict[str, Any]]:
    if bool(options.records) != bool(options.true):
        raise bp.InputError("--records and --true go together.")
    if (options.seed or 0) < 0:
        raise bp.InputError("--seed must not be negative.")
    file = claim(Path(options.records), options.force) if options.records else None
    saved = _saved(options) if options.strategy else None
    with using_hbar(saved.problem.family.hbar if saved else options.hbar):
        probe = bayes_sf.load(options.probe)
        strategy = saved or _solved(options, probe)
        return _record(strategy, probe, file, options) if file else _check(strategy, probe, options)


def _solved(options: Namespace, probe: Any) -> bp.Strategy:
    problem = read_problem(options, probe)
    return chosen_strategy(options, problem, read_projection(options, problem))


def _saved(options: Namespace) -> bp.Strategy:
    for name in (
        "prior",
        "noise",
        "loss",
        "estimate",
        "arg",
        "modes",
        "hbar",
        "cutoff",
        "basis",
        "estimator",
        *HARDWARE_OPTIONS,
    ):
        if getattr(options, name) is not None:
            raise bp.InputError(
                f"A saved strategy already fixes --{name.replace('_', '-')}. Leave one out."
            )
    return bp.load(options.strategy)


def _check(strategy: bp.Strategy, probe: Any, options: Namespace) -> tuple[str, dict[str, Any]]:
    result = bayes_sf.simulate(strategy, probe, trials=options.trials, seed=options.seed)
    distance = abs(result.msl - strategy.msl) / max(
        np.hypot(result.standard_error, strategy.error), 1e-300
    )
    consistent = bool(distance < _SUSPICIOUS)
    verdict = "They agree" if consistent else "They DISAGREE (is this the strategy's probe?)"
    data = {
        "msl": result.msl,
        "standard_error": result.standard_error,
        "predicted_msl": strategy.msl,
        "trials": options.trials,
        "consistent": consistent,
    }
    return (
        f"Predicted loss {strategy.msl:.6g}\n{result}\n{verdict}: {distance:.1f} standard errors "
        "apart.",
        data,
    )


def _record(
    strategy: bp.Strategy, probe: Any, file: Path, options: Namespace
) -> tuple[str, dict[str, Any]]:
    given = by_name(options.true, "--true", may_be_bare=True)
    truth = {
        name or strategy.problem.prior.names[0]: typed.number(text) for name, text in given.items()
    }
    outcomes = outcomes_at(strategy, probe, truth, options.shots, options.seed)
    columns: dict[str, Any] = {}
    for mode, (values,) in sorted(outcomes.items()):
        if np.iscomplexobj(values):
            columns |= {f"mode{mode}_re": values.real, f"mode{mode}_im": values.imag}
        else:
            columns[f"mode{mode}"] = values
    file.parent.mkdir(parents=True, exist_ok=True)
    if file.suffix == ".npy":
        np.save(file, np.column_stack(list(columns.values())))
    else:
        rows = zip(*(map(repr, column.tolist()) for column in columns.values()), strict=True)
        bp.write_text(file, "\n".join([",".join(columns), *map(",".join, rows), ""]))
    return f"Wrote {options.shots:,} shots to {file}", {
        "shots": options.shots,
        "true": truth,
        "files": [str(file)],
    }
