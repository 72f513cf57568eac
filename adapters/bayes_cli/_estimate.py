"""bayes-plugin estimate. It does not import Strawberry Fields."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import bayes_plugin as bp

from ._outputs import claim


def run(options: Namespace) -> tuple[str, dict[str, Any]]:
    picture = claim(Path(options.plot), options.force) if options.plot else None
    strategy = bp.load(options.strategy)
    samples = bp.read_records(
        options.records,
        strategy,
        column=options.column,
        decimal=options.decimal,
        skip_rows=options.skip_rows,
    )
    posterior, names = (
        strategy.posterior(samples, hbar=options.hbar),
        list(strategy.problem.estimated),
    )
    intervals = [posterior.interval(options.level, parameter=name) for name in names]
    data = {
        "parameters": names,
        "estimate": np.asarray(posterior.estimate).tolist(),
        "sd": np.asarray(posterior.sd).tolist(),
        "interval": intervals if len(names) > 1 else intervals[0],
        "level": options.level,
        "shots": posterior.shots,
        "peaks": posterior.peaks,
        "fits": posterior.fits,
    }
    lines = [posterior.summary(options.level)]
    if picture:
        _draw(posterior, names, picture)
        lines.append(f"Wrote {picture}")
    return "\n".join(lines), data


def _draw(posterior: bp.Posterior, names: list[str], file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6 * len(names), 4), layout="constrained")
    formats = figure.canvas.get_supported_filetypes()
    if file.suffix[1:].lower() not in formats:
        raise bp.InputError(f"The name for --plot must end in one of {', '.join(formats)}.")
    for k, name in enumerate(names):
        posterior.plot(ax=figure.add_subplot(1, len(names), k + 1), parameter=name)
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=150)
