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
_WORTH_CANCELLING = 300  # operations in an expression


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
    belief.use_roots(any(not m.is_integer for x in (*mean, *second) for m, _ in belief.series(x)))
    axes = _axes(subspace, mean, second, belief)
    centred = not isinstance(subspace, ListedBasis)
    moments = _Moments(belief, axes * mean, axes * second * axes.T, centred, hbar)
    gram, pulls, averages = moments.system(elements)
    coefficients, gain = _solve(gram, pulls)

    loss = moments.variance - gain
    if not _exceeds(loss, 40):
        loss = min(loss, _tidy(loss), key=sympy.count_ops)

    # The coefficients can be large expressions, so symbols stand in for them until the end.
    variables = sympy.symbols([f"{kind}{mode}" for kind in "qp" for mode in range(modes)])
    operator, standing = moments.prior_mean, {}
    for value, element, average in zip(coefficients, elements, averages, strict=True):
        if value != 0:
            standing[alpha := sympy.Dummy()] = value
            terms = [
                c * sympy.Mul(*(variables[v] - moments.centre(v) for v in m))
                for m, c in element.items()
            ]
            operator += alpha * (sum(terms) - average)
    lab = operator.xreplace(dict(zip(variables, axes * sympy.Matrix(variables), strict=True)))
    measurement, estimator = _read_off(operator, variables, standing, hbar, axes)
    lab, estimator, msl, variance = (
        sympy.sympify(x).xreplace(standing).xreplace(belief.actual)
        for x in (lab, estimator, loss, moments.variance)
    )
    angle = {
        key: sympy.simplify(value.xreplace(belief.actual)) for key, value in measurement[1].items()
    }
    return ClosedForm(lab, estimator, measurement[0].format(**angle), msl, sympy.factor(variance))


def _axes(basis: PolynomialBasis, mean: Any, cov: Any, prior: SymbolicPrior) -> Any:
    """The basis's own axes or, for one mode, ones turned with the state, which decouples G."""
    size = len(mean)

    def turned(angle: Any, mode: int = 0) -> Any:
        axes, i, j = sympy.eye(size), mode, mode + size // 2
        axes[i, i] = axes[j, j] = sympy.cos(angle)
        axes[i, j], axes[j, i] = sympy.sin(angle), -sympy.sin(angle)
        return axes

    if isinstance(basis, QuadratureBasis):
        basis._axes(size // 2)
        return turned(exact(basis.angle), basis.mode)
    if size > 2 or isinstance(basis, ListedBasis):
        return sympy.eye(size)
    middle = prior.average({(1, 0): 1})
    waves = sympy.Matrix([*mean, *cov]).atoms(sympy.sin, sympy.cos)
    at = {s: middle for s in mean.free_symbols | cov.free_symbols if s.name == prior.name}
    phases = sorted({wave.args[0].xreplace(at) for wave in waves} - {0}, key=str)[:3]
    for factors in itertools.product((0, 1, -1, sympy.S.Half, -sympy.S.Half), repeat=len(phases)):
        axes = turned(sum(factor * phase for factor, phase in zip(factors, phases, strict=True)))
        (q, p), mixed = axes * mean.xreplace(at), (axes * cov.xreplace(at) * axes.T)[0, 1]
        if np.abs(_generic([q * p, mixed])).max() < 1e-25:
            return axes
    return sympy.eye(size)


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
        self.centre, self._series = cache(self._centre), cache(self._recur)
        self._mean = cache(self._average)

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
        scale = 1 / np.sqrt(np.abs(np.diag(values)) + 1e-300)
        kept: list[int] = []
        for k in block.tolist():
            trial = np.ix_(np.array([*kept, k]), np.array([*kept, k]))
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


def _tidy(expression: Any, most: int = _WORTH_CANCELLING) -> Any:
    """Cancel and factor, but only what is small: neither has a bound on its time."""
    if _exceeds(expression, most):
        return expression
    cancelled = sympy.cancel(expression)
    if _exceeds(cancelled, most):
        return expression
    return sympy.factor_terms(cancelled) if _exceeds(cancelled, 40) else sympy.factor(cancelled)


def _exceeds(expression: Any, operations: int) -> bool:
    nodes = itertools.islice(sympy.preorder_traversal(expression), 3 * operations + 1)
    return sum(1 for _ in nodes) > 3 * operations


def _read_off(
    operator: Any, variables: list[Any], standing: dict[Any, Any], hbar: Any, axes: Any
) -> tuple[tuple[str, dict[str, Any]], Any]:
    """A template for the measurement's description with its fields, and the estimator."""
    present, modes = [v for v in variables if operator.has(v)], len(variables) // 2
    x, n = sympy.symbols("x n")
    if not present:
        return ("none: this subspace learns nothing", {}), operator
    if len(present) == 1:
        quadrature = (axes * sympy.Matrix(variables))[variables.index(present[0])]
        return ("homodyne of {x}", {"x": quadrature}), operator.xreplace({present[0]: x})
    if len({variables.index(v) % modes for v in present}) == len(present):
        return (f"homodyne of {', '.join(map(str, present))}", {}), operator
    slopes, origin = [operator.diff(v) for v in present], dict.fromkeys(present, 0)
    if not any(slope.has(*present) for slope in slopes):
        length = sympy.sqrt(sum(slope**2 for slope in slopes))
        return ("homodyne along the operator's gradient", {}), operator.xreplace(
            origin
        ) + length * x
    bend = slopes[0].diff(present[0])
    if len(present) == 2 and not bend.has(*present):
        rest = sympy.Matrix([slope - bend * v for slope, v in zip(slopes, present, strict=True)])
        if np.abs(_generic(rest.xreplace(standing))).max() < 1e-25:
            return ("photon counting", {}), operator.xreplace(origin) + bend * hbar * (
                2 * n + 1
            ) / 2
    return ("the operator's spectral measurement", {}), sympy.Symbol("s")
