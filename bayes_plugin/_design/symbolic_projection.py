"""G alpha = b in SymPy, with the same monomials and Moyal product as the numerical path."""

import itertools
from functools import cache
from typing import Any

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from .. import _limits
from .._errors import InputError
from .._optics.symbols import Monomial, exponents_of, moyal_terms
from .._projection.polynomial_basis import ListedBasis, PolynomialBasis, QuadratureBasis
from .._projection.project import as_basis
from .closed_form import ClosedForm
from .symbolic_prior import Series, SymbolicPrior, combined, exact, product

_MOST_OPERATORS = 15
_MOST_COUPLED = 6
_WORTH_FACTORING = 300  # operations in an expression


def derive(means: Any, cov: Any, prior: Any, basis: Any, hbar: Any) -> ClosedForm:
    belief, subspace, hbar = SymbolicPrior(prior), as_basis(basis), exact(hbar)
    if not isinstance(subspace, PolynomialBasis) or not hbar.is_number:
        raise InputError("Closed forms need a polynomial basis and a numerical hbar.")
    mean, second = _matrices(means, cov, belief.name)
    modes = len(mean) // 2
    elements = [
        {m: exact(c / float(hbar / 2) ** (len(m) / 2)) for m, c in element.items() if m}
        for element in subspace._elements(modes, float(hbar))
    ]
    _limits.require(len(elements), _MOST_OPERATORS, "operators", "Lower the degree or the modes.")
    axes = sympy.eye(2 * modes)
    if isinstance(subspace, QuadratureBasis):
        subspace._axes(modes)
        angle, i, j = exact(subspace.angle), subspace.mode, subspace.mode + modes
        axes[i, i], axes[i, j] = sympy.cos(angle), sympy.sin(angle)
        axes[j, i], axes[j, j] = -sympy.sin(angle), sympy.cos(angle)
    moments = _Moments(
        belief, axes * mean, axes * second * axes.T, not isinstance(subspace, ListedBasis), hbar
    )
    gram, pulls, averages = moments.system(elements)
    coefficients, gain = _solve(gram, pulls)

    variables = sympy.symbols([f"{kind}{mode}" for kind in "qp" for mode in range(modes)])
    operator = moments.prior_mean
    for alpha, element, average in zip(coefficients, elements, averages, strict=True):
        if alpha != 0:
            centred = [
                sympy.Mul(*(variables[v] - moments.centre(v) for v in m)) * c
                for m, c in element.items()
            ]
            operator += alpha * (sum(centred) - average)
    lab = operator.xreplace(dict(zip(variables, axes * sympy.Matrix(variables), strict=True)))
    measurement, estimator = _read_off(operator, variables, subspace, hbar)
    return ClosedForm(
        lab, estimator, measurement, _tidy(moments.variance - gain, 40), moments.variance
    )


def _matrices(means: Any, cov: Any, name: str) -> tuple[Any, Any]:
    mean, second = np.array(means, object).ravel(), np.array(cov, object)
    if len(mean) % 2 or second.shape != (len(mean), len(mean)):
        raise InputError("The means must have 2N entries, and cov must be 2N by 2N.")
    column = sympy.Matrix([exact(x) for x in mean])
    square = sympy.Matrix([[exact(x) for x in row] for row in second])
    names = {symbol.name for symbol in column.free_symbols | square.free_symbols}
    if name not in names:
        raise InputError(f"The prior is named {name}, but the state depends on {sorted(names)}.")
    return column, square


class _Moments:
    def __init__(
        self, prior: SymbolicPrior, means: Any, cov: Any, centred: bool, hbar: Any
    ) -> None:
        self._prior, self._means, self._cov, self._centred, self._hbar = (
            prior,
            means,
            cov,
            centred,
            hbar,
        )
        self.prior_mean = prior.average({(1, 0): 1})
        self._offset: Series = {(1, 0): 1, (0, 0): -self.prior_mean}
        self.variance = sympy.factor(prior.average(product(self._offset, self._offset)))
        self.centre, self._series, self._mean = map(
            cache, (self._centre, self._recur, self._average)
        )

    def _centre(self, variable: int) -> Any:
        return (
            self._prior.average(self._prior.series(self._means[variable])) if self._centred else 0
        )

    def _recur(self, monomial: Monomial) -> Series:
        """Isserlis' recurrence, as a series in the parameter."""
        if not monomial:
            return {(0, 0): 1}
        first, rest = monomial[0], monomial[1:]
        parts = [
            (
                1,
                product(
                    self._prior.series(self._means[first] - self.centre(first)), self._series(rest)
                ),
            )
        ]
        for other in set(rest):
            shorter = rest[: rest.index(other)] + rest[rest.index(other) + 1 :]
            pairing = product(self._prior.series(self._cov[first, other]), self._series(shorter))
            parts.append((rest.count(other), pairing))
        return combined(parts)

    def _average(self, monomial: Monomial) -> Any:
        return self._prior.average(self._series(monomial))

    def _anticommutator(self, left: Monomial, right: Monomial) -> Any:
        size = len(self._means)
        terms = moyal_terms(exponents_of([left], size), exponents_of([right], size))
        return sum(
            exact(factor)
            * (sympy.I * self._hbar / 2) ** int(order)
            * self._mean(tuple(np.repeat(range(size), powers).tolist()))
            for _, powers, order, factor in zip(*terms, strict=True)
            if order % 2 == 0
        )

    def system(self, elements: list[dict[Monomial, Any]]) -> tuple[Any, list[Any], list[Any]]:
        averages = [sum(c * self._mean(m) for m, c in element.items()) for element in elements]
        pulls = [
            self._prior.average(
                product(self._offset, combined([(c, self._series(m)) for m, c in element.items()]))
            )
            for element in elements
        ]
        gram = sympy.zeros(len(elements))
        for i, j in itertools.combinations_with_replacement(range(len(elements)), 2):
            pairs = itertools.product(elements[i].items(), elements[j].items())
            total = sum(a * b * self._anticommutator(m, n) for (m, a), (n, b) in pairs)
            gram[i, j] = gram[j, i] = sympy.expand(total - averages[i] * averages[j])
        return gram, pulls, averages


def _generic(expressions: Any) -> Any:
    """Values at arbitrary settings of the symbols, which show what vanishes identically."""
    matrix = sympy.Matrix(expressions)
    symbols = sorted(matrix.free_symbols, key=str)
    values = np.random.default_rng(0).uniform(0.55, 0.95, len(symbols))
    rule = {s: sympy.Float(v, 40) for s, v in zip(symbols, values, strict=True)}
    return np.array(matrix.xreplace(rule).evalf(40).tolist(), complex)


def _solve(gram: Any, pulls: list[Any]) -> tuple[list[Any], Any]:
    """Only the blocks of G that b reaches matter, and only their independent operators."""
    coefficients, gain = [sympy.S.Zero] * len(pulls), sympy.S.Zero
    if not pulls:
        return coefficients, gain
    values, reached = _generic(gram), np.abs(_generic(pulls)[:, 0]) > 1e-25
    count, block_of = connected_components(np.abs(values) > 1e-25)
    for block in (np.flatnonzero(block_of == k) for k in range(count)):
        if not reached[block].any():
            continue
        scale, kept = 1 / np.sqrt(np.abs(np.diag(values)) + 1e-300), []
        for k in block.tolist():
            trial = np.ix_([*kept, k], [*kept, k])
            if (
                np.linalg.svd((values * np.outer(scale, scale))[trial], compute_uv=False)[-1]
                > 1e-12
            ):
                kept.append(k)
        _limits.require(len(kept), _MOST_COUPLED, "coupled operators", "Use a smaller basis.")
        solution, share = _eliminate(
            gram.extract(kept, kept), sympy.Matrix([pulls[k] * int(reached[k]) for k in kept])
        )
        for k, value in zip(kept, solution, strict=True):
            coefficients[k] = value
        gain += share
    return coefficients, gain


def _eliminate(gram: Any, pulls: Any) -> tuple[list[Any], Any]:
    """The solution and the gain b.G^-1.b, one Schur complement at a time."""
    if not len(pulls):
        return [], sympy.S.Zero
    pivot, column = gram[0, 0], gram[1:, 0]
    rest = (gram[1:, 1:] - column * column.T / pivot).applyfunc(_tidy)
    others, gain = _eliminate(rest, (pulls[1:, 0] - column * pulls[0] / pivot).applyfunc(_tidy))
    own = _tidy((pulls[0] - sum(c * x for c, x in zip(column, others, strict=True))) / pivot)
    return [own, *others], _tidy(gain + _tidy(pulls[0] ** 2 / pivot))


def _tidy(expression: Any, most: int = _WORTH_FACTORING) -> Any:
    nodes = itertools.islice(sympy.preorder_traversal(expression), 3 * most + 1)
    if sum(1 for _ in nodes) > 3 * most or len(expression.atoms(sympy.sin, sympy.cos)) > 3:
        return expression
    return sympy.factor(sympy.cancel(expression))


def _read_off(
    operator: Any, variables: list[Any], basis: PolynomialBasis, hbar: Any
) -> tuple[str, Any]:
    present, modes = [v for v in variables if operator.has(v)], len(variables) // 2
    x, n = sympy.symbols("x n")
    if not present:
        return "none: this subspace learns nothing", operator
    if isinstance(basis, QuadratureBasis):
        return f"homodyne at {exact(basis.angle)} on mode {basis.mode}", operator.xreplace(
            {present[0]: x}
        )
    if len(present) == 1:
        return f"homodyne of {present[0]}", operator.xreplace({present[0]: x})
    if len({variables.index(v) % modes for v in present}) == len(present):
        return f"homodyne of {', '.join(map(str, present))}", operator
    slopes, origin = [operator.diff(v) for v in present], dict.fromkeys(present, 0)
    if not any(slope.has(*present) for slope in slopes):
        length = sympy.sqrt(sum(slope**2 for slope in slopes))
        return "homodyne along the operator's gradient", operator.xreplace(origin) + length * x
    if len(present) == 2:
        q, p = present
        bend = slopes[0].diff(q)
        if (
            not bend.has(q, p)
            and np.abs(_generic([slopes[0] - bend * q, slopes[1] - bend * p])).max() < 1e-25
        ):
            return "photon counting", operator.xreplace(origin) + bend * hbar * (2 * n + 1) / 2
    return "the operator's spectral measurement", sympy.Symbol("s")
