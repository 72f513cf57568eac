"""Matplotlib figures. Each function draws on `ax`, or on a new figure, and returns the axes."""

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from .._arrays import Array, blocks
from .._errors import InputError
from .._measurement.counter import Counter
from .._measurement.optical import OpticalMeasurement
from .._optics.symplectic import quadratures
from .._problem.marginals import Points
from .extras import optional

if TYPE_CHECKING:
    from .._strategy.posterior import Posterior
    from .._strategy.strategy import Strategy


def _axes(ax: Any) -> Any:
    return optional("matplotlib.pyplot").subplots(layout="constrained")[1] if ax is None else ax


def _plain(text: Any) -> str:
    """A user's text, kept from being read as TeX."""
    return str(text).replace("$", r"\$")


def plot_posterior(posterior: "Posterior", name: str, ax: Any) -> Any:
    marginal, ax = posterior._marginal(name), _axes(ax)
    low, high = posterior.interval(parameter=name)
    if isinstance(marginal, Points):
        ax.vlines(marginal.values, 0, marginal.weights)
    else:
        bulk = marginal.at_scores(np.linspace(-3.9, 3.9, 400))
        grid = np.union1d(bulk, np.linspace(bulk[0], bulk[-1], 400))
        ax.plot(grid, posterior.density(grid, parameter=name))
    estimate = np.atleast_1d(posterior.estimate)[list(posterior._marginals).index(name)]
    ax.axvspan(low, high, alpha=0.15, label="95% credible interval")
    ax.axvline(estimate, color="C3", label=f"estimate {estimate:.6g}")
    kind = "probability" if isinstance(marginal, Points) else "density"
    ax.set(xlabel=_plain(name), ylabel=f"posterior {kind}", title=f"{posterior.shots:,} shots")
    ax.set_ylim(bottom=0)
    ax.legend()
    return ax


def plot_strategy(strategy: "Strategy", ax: Any) -> Any:
    measurement, problem = strategy.measurement, strategy.problem
    if not isinstance(measurement, OpticalMeasurement) or measurement._columns[-1].stop > 2:
        raise InputError("Only an optical strategy with one or two real outcomes can be drawn.")
    ensemble, ax = problem._ensemble(3), _axes(ax)
    arriving, detectors = measurement._arriving(ensemble.states)
    lines, labels = [], []
    for k, detector in enumerate(detectors):
        mean, cov = arriving.reduced([k]).average(ensemble.weights)
        if isinstance(detector, Counter):
            photons = (np.trace(cov) + mean @ mean - 2) / 4 + detector.dark_counts
            lines.append(np.arange(min(detector.top + 2, int(4 * photons + 8), 2000), dtype=float))
            labels.append(("photon count", 1.0))
            continue
        rows, unit = detector.rows, math.sqrt(problem.family.hbar / 2)  # type: ignore[attr-defined]
        names = [("homodyne outcome", unit)] if len(rows) == 1 else [("Re α", 0.5), ("Im α", 0.5)]
        for row, label in zip(rows, names, strict=True):
            lines.append(
                row @ mean
                + 3.5 * math.sqrt(row @ cov @ row + len(rows) - 1) * np.linspace(-1, 1, 121)
            )
            labels.append(label)
    outcomes = np.array(list(itertools.product(*lines)))
    chances = np.concatenate(
        [
            ensemble.weights @ np.exp(measurement._log_likelihood(ensemble.states, outcomes[rows]))
            for rows in blocks(len(outcomes), len(ensemble.weights))
        ]
    )
    estimates = strategy.estimate(measurement._write(outcomes, problem.family.hbar))
    estimates = estimates.reshape(len(outcomes), -1)[:, 0]
    estimates[chances < 1e-9 * chances.max()] = np.nan
    shown = [line * unit for line, (_, unit) in zip(lines, labels, strict=True)]
    title = f"estimate of {_plain(next(iter(problem.estimated)))}"
    if len(lines) == 1:
        _over_distribution(
            ax, shown[0], chances / labels[0][1], estimates, isinstance(detectors[0], Counter)
        )
        ax.set(xlabel=labels[0][0], ylabel=title)
    else:
        shape = len(lines[0]), len(lines[1])
        mesh = ax.pcolormesh(*shown, estimates.reshape(shape).T, shading="nearest")
        ax.contour(*shown, chances.reshape(shape).T, levels=5, colors="white", linewidths=0.7)
        ax.figure.colorbar(mesh, ax=ax, label=title)
        ax.set(xlabel=labels[0][0], ylabel=labels[1][0])
    return ax


def _over_distribution(ax: Any, x: Array, chances: Array, estimates: Array, counts: bool) -> None:
    behind = ax.twinx()
    if counts:
        behind.bar(x, chances, color="0.85")
        ax.xaxis.get_major_locator().set_params(integer=True)
    else:
        behind.fill_between(x, chances, color="0.85")
    behind.set_ylim(bottom=0)
    behind.set_ylabel("probability" if counts else "probability density", color="0.45")
    ax.set_zorder(behind.get_zorder() + 1)
    ax.patch.set_visible(False)
    ax.plot(x, estimates, "o-" if counts and len(x) < 40 else "-")


def plot_measurement(measurement: OpticalMeasurement, ax: Any) -> Any:
    ax, after, detector = _axes(ax), measurement.after, measurement.detectors[0]
    matrix, shift = np.eye(2), np.zeros(2)
    if after:
        rows = quadratures(measurement.modes[:1], after.modes)
        matrix, shift = after.symplectic[np.ix_(rows, rows)], after.shift[rows]
    back = np.linalg.pinv(matrix)
    centre = -back @ shift / 2  # halfway to the origin, so that both are in view
    reach = np.abs(centre).max() + 3 * np.linalg.norm(back, 2)
    q, p = np.meshgrid(*(middle + reach * np.linspace(-1, 1, 241) for middle in centre))
    x, y = np.tensordot(matrix, [q, p], axes=1) + shift[:, None, None]
    if isinstance(detector, Counter):
        most = min(detector.top, max(4.0, float(shift @ shift) / 3))
        rings = np.unique(np.round(np.linspace(0, most**0.5, 5) ** 2))
        lines = ax.contour(q, p, (x * x + y * y - 2) / 4, levels=rings, colors="C0")
        ax.clabel(lines, fmt="n = %d", fontsize=8)
    elif detector.width == 1:
        (row,) = detector.rows  # type: ignore[attr-defined]
        ax.clabel(ax.contour(q, p, row[0] * x + row[1] * y, levels=9, colors="C0"), fmt="x = %g")
    else:
        levels = special.chdtri(2, [0.6065, 0.1353])
        ax.contour(q, p, x * x + y * y, levels=levels, colors="C0")
    ax.plot(0, 0, "k+")
    ax.set(xlabel="q (ħ = 2)", ylabel="p (ħ = 2)", aspect="equal", title=detector.label())
    return ax


def plot_comparison(rows: list[dict[str, Any]], ax: Any) -> Any:
    ax, shown = _axes(ax), [row for row in rows if row["msl"] >= 0]
    styles = {True: ("C0", "runnable"), False: ("C1", "not runnable"), None: ("0.4", "reference")}
    for runnable, (colour, label) in styles.items():
        places = [k for k, row in enumerate(shown) if row["runnable"] is runnable]
        if places:
            ax.plot([shown[k]["msl"] for k in places], places, "o", color=colour, label=label)
    ax.set_yticks(range(len(shown)), [row["strategy"] for row in shown])
    ax.invert_yaxis()
    ax.grid(axis="y", color="0.9")
    ax.set_xlabel("mean square loss")
    ax.legend()
    return ax


def plot_curves(rows: list[dict[str, Any]], x: str, y: str, others: list[str], ax: Any) -> Any:
    ax = _axes(ax)
    curves: dict[str, list[tuple[Any, Any]]] = {}
    for row in rows:
        label = ", ".join(
            f"{key} = {row[key]}" if key != "strategy" else str(row[key]) for key in others
        )
        curves.setdefault(_plain(label), []).append(
            (row[x], math.nan if row[y] is None else row[y])
        )
    for label, points in curves.items():
        xs, ys = zip(*points, strict=True)
        ax.plot(
            [_plain(v) if isinstance(v, str) else v for v in xs],
            ys,
            "o-",
            markersize=3,
            label=label,
        )
    ax.set(xlabel=_plain(x), ylabel="mean square loss" if y == "msl" else _plain(y))
    if others:
        ax.legend()
    return ax
