"""What to measure, how to read it, and how good it is."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, number
from .._errors import InputError
from .._files import PathLike
from .._measurement.base import Measurement
from .._measurement.homodyne import HomodyneDetector
from .._measurement.optical import OpticalMeasurement
from .._measurement.projective import Projective
from .._optics.symbols import substituted, written
from .._problem.family import DensityFamily
from .._problem.problem import Problem
from .._report.summary import summary
from . import forecast
from .estimators import Estimator, PolynomialEstimator
from .laboratory import read_record, warn_of_systematics
from .posterior import Posterior
from .result import Result

_MOST_LINES = 14


class Strategy(Result):
    """A `measurement`, an `estimator` ("posterior_mean" or "projected") and their loss `msl`.

    `error` estimates the loss's numerical error, and `problem` is the one that it solves.
    Samples are as Strawberry Fields returns them: one row a shot, one column a measured mode in
    ascending order, heterodyne as complex alpha. Homodyne samples are in the family's hbar
    unless `hbar` says otherwise.
    """

    def __init__(
        self,
        problem: Problem,
        measurement: Measurement,
        rule: Estimator | None,
        msl: float,
        error: float,
        *,
        estimator: str = "projected",
    ) -> None:
        super().__init__(problem, msl, error)
        self.measurement, self.estimator = measurement, estimator
        self._rule, self._centre = rule, problem._centre
        self._warn_of_optics(unasked=False)

    @property
    def runnable(self) -> bool:
        """Whether optics can make the measurement or, for qubits and spins, it is projective."""
        if isinstance(self.measurement, Projective):
            return not self.problem._bosonic
        return isinstance(self.measurement, OpticalMeasurement)

    @property
    def polynomial(self) -> dict[tuple[int, ...], float] | None:
        """A projected estimate of f(theta) in closed form, if it has one.

        Each key lists the columns of the samples that are multiplied in one term.
        """
        rule, measurement = self._rule, self.measurement
        if not isinstance(rule, PolynomialEstimator) or len(rule.symbols) > 1:
            return None
        assert isinstance(measurement, OpticalMeasurement)
        unit = math.sqrt(2 / self.problem.family.hbar)
        units = [unit if isinstance(d, HomodyneDetector) else 1 for d in measurement.detectors]
        symbol = substituted(rule.symbols[0], np.diag(units), -rule.offsets)
        symbol[()] = symbol.get((), 0.0) + self._centre[0]
        if abs(symbol[()]) < 1e-14 * self.problem.prior_msl**0.5:
            del symbol[()]
        ordered = sorted(symbol, key=lambda monomial: (len(monomial), monomial))
        return {monomial: float(symbol[monomial] / self.problem._scales[0]) for monomial in ordered}

    def estimate(self, samples: Any, *, hbar: float | None = None, clip: bool = False) -> Array:
        """One estimate of theta for each shot; with several parameters, one column for each.

        A posterior mean stays within the prior's range. A projected estimate can leave it, and
        is returned as it is because that is what `msl` describes; `clip=True` moves it to the
        nearest end, which can only lower the loss.
        """
        outcomes = self._outcomes(samples, hbar)
        assert self._rule is not None
        estimates = self.problem._parameters(self._rule(outcomes) + self._centre)
        if clip or self.estimator == "posterior_mean":
            estimates = estimates.clip(*self.problem.prior.support[self.problem._columns].T)
        return estimates if estimates.shape[1] > 1 else estimates[:, 0]

    def posterior(
        self,
        samples: ArrayLike,
        *,
        hbar: float | None = None,
        angles: ArrayLike | None = None,
        repeats: ArrayLike | None = None,
        vacuum: ArrayLike | None = None,
    ) -> Posterior:
        """Combine any number of shots. It warns of several peaks and of data that do not fit.

        `angles` gives each shot's local-oscillator angle in radians, in place of the strategy's,
        with a column for each homodyne detector. `repeats` says how often each row occurred.
        With `vacuum`, a record taken with the signal blocked, the samples may be raw signals: it
        sets each detector's gain and offset.
        """
        if hbar is not None and vacuum is not None:
            raise InputError("A vacuum record sets the units, so leave out hbar.")
        record = read_record(self.measurement, samples, self._units(hbar), angles, repeats, vacuum)
        posterior = Posterior(self.problem, [record.batch])
        posterior._warn(about_peaks=True)
        warn_of_systematics(posterior, record)
        return posterior

    def expected_loss(self, shots: int, *, seed: int = 0) -> forecast.Forecast:
        """The mean square loss of the posterior's estimate after so many shots, by simulation."""
        return forecast.expected_loss(self.problem, self.measurement, shots, seed)

    def shots_needed(self, msl: float, *, seed: int = 0) -> int:
        """The fewest shots whose `expected_loss` is at most `msl`."""
        return forecast.shots_needed(self.problem, self.measurement, msl, seed)

    def save(self, path: PathLike) -> None:
        """Write one self-contained JSON file, atomically. `bp.load` reads it."""
        from .._storage.strategy_file import save

        save(self, path)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the estimator over the distribution of a single detector's outcomes."""
        from .._report.plots import plot_strategy

        return plot_strategy(self, ax)

    def _outcomes(self, samples: Any, hbar: float | None) -> Array:
        return self.measurement._read(samples, self._units(hbar))

    def _warn_of_optics(self, *, unasked: bool) -> "Strategy":
        measurement, family = self.measurement, self.problem.family
        if isinstance(measurement, OpticalMeasurement) and isinstance(family, DensityFamily):
            modes = {mode for step in measurement.instructions() for mode in step.modes}
            self.problem._warn_of_optics(modes, unasked=unasked)
        return self

    def _units(self, hbar: float | None) -> float:
        return self.problem.family.hbar if hbar is None else number(hbar, "hbar", low=1e-300)

    def __repr__(self) -> str:
        rows = [("measure", repr(self.measurement))]
        if isinstance(self.measurement, OpticalMeasurement):
            wires = self.problem.family.wires or range(self.problem.modes)
            steps = [
                str(step._replace(modes=tuple(wires[mode] for mode in step.modes)))
                for step in self.measurement.instructions()
            ]
            if len(steps) > _MOST_LINES:
                steps[_MOST_LINES - 2 : -1] = [f"... {len(steps) - _MOST_LINES + 1} more"]
            rows.append(("circuit", "\n".join(steps)))
        elif not self.runnable:
            rows.append(("not runnable", self.measurement._why_not_runnable))
        rows += [("estimator", self._estimator_text()), *self._loss_rows()]
        if self.msl >= self.problem.prior_msl * (1 - 1e-10):
            rows.append(("note", "This strategy learns nothing: its loss is the prior's."))
        return summary(f"Strategy for {', '.join(self.problem.estimated)}", rows)

    def _estimator_text(self) -> str:
        forms = {"location": "{}", "scale": "log {}", "weight": "logit {}", "custom": "f({})"}
        target = ", ".join(forms[loss.name].format(n) for n, loss in self.problem.losses.items())
        if self.estimator == "posterior_mean":
            return f"posterior mean of {target}"
        terms = self.polynomial
        if terms is None:
            return f"{target} is the projected operator's eigenvalue"
        formula = written((c, [f"x{k}" for k in monomial]) for monomial, c in terms.items())
        return f"{target} = {formula}, for sample columns x at hbar = {self.problem.family.hbar:g}"
