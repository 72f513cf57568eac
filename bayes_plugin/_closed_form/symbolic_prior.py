"""Averages of theta^m exp(k theta), from the prior's moment generating function."""

import math
from collections import defaultdict
from fractions import Fraction
from typing import Any, TypeAlias

import sympy
from sympy.functions.elementary.hyperbolic import HyperbolicFunction
from sympy.functions.elementary.trigonometric import TrigonometricFunction

from .. import _limits
from .._errors import InputError

# The coefficient of theta^m exp(k theta), by (m, k).
Series: TypeAlias = dict[tuple[Any, Any], Any]

_MOST_TERMS = 4000


def exact(value: Any) -> Any:
    """Turn a float into the fraction, or fraction of pi, that the user probably typed."""

    def fraction(number: float) -> Any:
        for unit, scale, most in ((1, 1.0, 10_000), (sympy.pi, math.pi, 64)):
            near = Fraction(number / scale).limit_denominator(most)
            if math.isclose(near * scale, number, rel_tol=1e-13, abs_tol=1e-15):
                return sympy.Rational(near.numerator, near.denominator) * unit
        return sympy.Rational(repr(number))

    try:
        expression = sympy.sympify(value, strict=True)
    except sympy.SympifyError:
        raise InputError(f"Expected a number or a SymPy expression, not {value!r}.") from None
    return expression.xreplace({x: fraction(float(x)) for x in expression.atoms(sympy.Float)})


def product(left: Series, right: Series) -> Series:
    total: Series = defaultdict(int)
    for (m, k), a in left.items():
        for (n, j), b in right.items():
            total[m + n, k + j] += a * b
    return combined([(1, total)])


def combined(parts: list[tuple[Any, Series]]) -> Series:
    total: Series = defaultdict(int)
    for factor, series in parts:
        for key, value in series.items():
            total[key] += factor * value
    expanded = {key: sympy.expand(value) for key, value in total.items()}
    size = sum(len(sympy.Add.make_args(value)) for value in expanded.values())
    _limits.require(size, _MOST_TERMS, "terms in one moment", "Give some symbols values.")
    return {key: value for key, value in expanded.items() if value != 0}


class SymbolicPrior:
    def __init__(self, prior: Any) -> None:
        distribution = getattr(getattr(prior, "pspace", None), "distribution", None)
        self.kind = type(distribution).__name__.removesuffix("Distribution")
        if distribution is None or self.kind not in ("Normal", "Uniform"):
            raise InputError(
                "Closed forms need a sympy.stats.Normal or Uniform prior, named as the "
                "parameter. For any other prior use bp.project."
            )
        self.name = str(prior.symbol.name)
        self._arguments = [exact(argument) for argument in distribution.args]
        self._known: dict[tuple[Any, Any], Any] = {}
        self.use_roots(False)

    def use_roots(self, roots: bool) -> None:
        """Change to two temporary symbols that keep the averages simple. `actual` changes back."""
        (low, high), (a, b) = self._arguments, sympy.symbols("a b", cls=sympy.Dummy, positive=True)
        if self.kind == "Normal":
            self.arguments, self.actual = (a, b), {a: low, b: high}
        elif roots:
            if low.is_negative:
                raise InputError("The prior reaches below zero, where a root of it is not real.")
            self.arguments, self.actual = (a**2, b**2), {a: sympy.sqrt(low), b: sympy.sqrt(high)}
        else:
            self.arguments, self.actual = (a - b, a + b), {a: (low + high) / 2, b: (high - low) / 2}
        # Numbers are simpler still.
        numbers = {symbol: value for symbol, value in self.actual.items() if value.is_Rational}
        self.arguments = tuple(argument.xreplace(numbers) for argument in self.arguments)

    def series(self, expression: Any) -> Series:
        theta = sympy.Dummy(self.name)
        expression = expression.xreplace(
            {s: theta for s in expression.free_symbols if s.name == self.name}
        )
        waves = expression.atoms(TrigonometricFunction, HyperbolicFunction)
        expression = expression.xreplace({f: f.rewrite(sympy.exp) for f in waves})
        total: Series = defaultdict(int)
        for term in sympy.Add.make_args(sympy.expand(expression)):
            coefficient, varying = term.as_independent(theta, as_Add=False)
            power, rate = sympy.S.Zero, sympy.S.Zero
            for factor in sympy.Mul.make_args(varying):
                base, exponent = factor.as_base_exp()
                if base == theta and exponent.is_Rational and exponent > 0:
                    power += exponent
                elif base == sympy.E and not (exponent / theta).has(theta):
                    rate += exponent / theta
                elif factor.has(theta):
                    raise self._no_formula(factor.xreplace({theta: sympy.Symbol(self.name)}))
            total[power, rate] += coefficient
        return combined([(1, total)])

    def average(self, series: Series) -> Any:
        for key in series.keys() - self._known.keys():
            self._known[key] = self._moment(*map(sympy.sympify, key))
        total = sympy.expand(sum(value * self._known[key] for key, value in series.items()))
        # The average is real, so its imaginary terms cancel.
        waves = {
            e: sympy.cos(e.args[0] / sympy.I) + sympy.I * sympy.sin(e.args[0] / sympy.I)
            for e in total.atoms(sympy.exp)
            if e.has(sympy.I)
        }
        return sympy.expand(total.xreplace(waves)).xreplace({sympy.I: 0})

    def _moment(self, power: Any, rate: Any) -> Any:
        first, second = self.arguments
        if self.kind == "Uniform" and rate == 0:
            return sympy.cancel(
                (second ** (power + 1) - first ** (power + 1)) / ((power + 1) * (second - first))
            )
        if not power.is_integer:
            raise self._no_formula(sympy.Symbol(self.name) ** power)
        k, reciprocal = sympy.Dummy(), sympy.Dummy()
        if self.kind == "Normal":
            generating = sympy.exp(first * k + second**2 * k**2 / 2)
        else:
            generating = (sympy.exp(k * second) - sympy.exp(k * first)) / (k * (second - first))
        mirrored = rate.xreplace({sympy.I: -sympy.I})
        derivative = sympy.expand(sympy.diff(generating, k, int(power)))
        derivative = derivative.replace(
            lambda e: e.is_Pow and e.base == k and e.exp < 0, lambda e: reciprocal**-e.exp
        )
        inverse = mirrored / sympy.expand(rate * mirrored) if rate != 0 else 0
        return derivative.xreplace({k: rate, reciprocal: inverse})

    def _no_formula(self, factor: Any) -> InputError:
        return InputError(
            f"The moments depend on {factor}, whose average under a {self.kind.lower()} prior "
            "has no closed form here. Use bp.project for the number."
        )
