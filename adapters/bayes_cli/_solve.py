"""bayes-plugin solve"""

from argparse import Namespace
from pathlib import Path
from typing import Any

import bayes_plugin as bp
import bayes_sf
from bayes_plugin._adapters import warn

from ._outputs import claim
from ._problem import read_hardware, read_problem, using_hbar

_FILES = ("strategy.json", "measurement.xbb", "circuit.xbb")


def run(options: Namespace) -> tuple[str, dict[str, Any]]:
    files = (
        [claim(Path(options.out, name), options.force) for name in _FILES] if options.out else []
    )
    with using_hbar(options.hbar):
        probe, hardware = bayes_sf.load(options.probe), read_hardware(options)
        problem = read_problem(options, probe)
        strategy, table = (
            bp.solve(problem, hardware=hardware),
            bp.compare(problem, hardware=hardware),
        )
        written = _write(strategy, probe, *files) if files else []
        circuit = [str(command) for command in bayes_sf.to_program(strategy).circuit]
    parts = [str(strategy), str(table)]
    data: dict[str, Any] = {
        "parameters": list(problem.estimated),
        "msl": strategy.msl,
        "error": strategy.error,
        "prior_msl": problem.prior_msl,
        "optimum": table.rows[-1]["msl"],
        "runnable": strategy.runnable,
        "measurement": str(strategy.measurement),
        "circuit": circuit,
        "estimator": strategy.estimator,
        "hbar": problem.family.hbar,
        "comparison": table.rows,
        "files": written,
    }
    if options.check:
        text, data["reference"] = _check(problem, table.rows[-1]["msl"])
        parts.append(text)
    return "\n\n".join(parts + [f"Wrote {', '.join(written)}"] * bool(written)), data


def _write(strategy: bp.Strategy, probe: Any, saved: Path, alone: Path, whole: Path) -> list[str]:
    saved.parent.mkdir(parents=True, exist_ok=True)
    strategy.save(saved)
    bayes_sf.save(bayes_sf.to_program(strategy), alone)
    try:
        bayes_sf.save(bayes_sf.to_program(strategy, probe), whole)
    except bp.InputError as error:
        whole.unlink(missing_ok=True)  # an earlier one would belong to another strategy
        warn(f"{whole} was not written. {error}")
        return [str(saved), str(alone)]
    return [str(saved), str(alone), str(whole)]


def _check(problem: bp.Problem, optimum: Any) -> tuple[str, dict[str, Any] | None]:
    import bayes_qutip

    try:
        found = bayes_qutip.reference(problem)
    except bp.BayesError as error:
        return f"No QuTiP reference: {error}", None
    data = {"msl": found.msl, "error": found.error, "cutoff": found.cutoff, "lost": found.lost}
    return f"{found}\nOur optimum     {optimum:.8g}", data
