"""From symbolic moments to the projected operator, its measurement and its loss."""

import itertools
from typing import Any

import numpy as np
import sympy

from .. import _limits
from .._errors import InputError
from .._projection.polynomial_basis import ListedBasis, PolynomialBasis, QuadratureBasis
from .._projection.projected import as_basis
from .formulas import ClosedForm
from .symbolic_algebra import exceeds, generic, replacer, solve, tidy
from .symbolic_moments import Moments
from .symbolic_prior import SymbolicPrior, exact

_MOST_OPERATORS = 15


def derive(means: Any, cov: Any, prior: Any, basis: Any, hbar: Any) -> ClosedForm:
    belief, subspace, hbar = SymbolicPrior(prior), as_basis(basis), exact(hbar)
    if not isinstance(subspace, PolynomialBasis) or not hbar.is_number:
        raise InputError("Closed forms need a polynomial basis and a numerical hbar.")
    mean, second = _matrices(means, cov, belief.name)
    modes = len(mean) // 2
    elements = [
        {m: exact(c / float(hbar / 2) ** (len(m) / 2)) for m, c in element.items() if m}
        for element in subspace.elements(modes, float(hbar))
    ]
    _limits.require(len(elements), _MOST_OPERATORS, "operators", "Lower the degree or the modes.")
    belief.use_roots(any(not m.is_integer for x in (*mean, *second) for m, _ in belief.series(x)))
    axes = _axes(subspace, mean, second, belief)
    centred = not isinstance(subspace, ListedBasis)
    moments = Moments(belief, axes * mean, axes * second * axes.T, centred, hbar)
    gram, first_moments, averages = moments.system(elements)
    coefficients, gain = solve(gram, first_moments)

    loss = moments.variance - gain
    if not exceeds(loss, 40):
        loss = min(loss, tidy(loss), key=sympy.count_ops)

    # The coefficients can be large expressions, so symbols replace them until the end.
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
    actual = replacer(belief.actual)
    finish = replacer(belief.actual | {alpha: actual(value) for alpha, value in standing.items()})
    lab, estimator, msl, variance = (
        finish(sympy.sympify(x)) for x in (lab, estimator, loss, moments.variance)
    )
    angle = {key: sympy.simplify(actual(value)) for key, value in measurement[1].items()}
    return ClosedForm(lab, estimator, measurement[0].format(**angle), msl, sympy.factor(variance))


def _axes(basis: PolynomialBasis, mean: Any, cov: Any, prior: SymbolicPrior) -> Any:
    """The basis's own axes. For one mode they turn with the state, which simplifies G."""
    size = len(mean)

    def turned(angle: Any, mode: int = 0) -> Any:
        axes, i, j = sympy.eye(size), mode, mode + size // 2
        axes[i, i] = axes[j, j] = sympy.cos(angle)
        axes[i, j], axes[j, i] = sympy.sin(angle), -sympy.sin(angle)
        return axes

    if isinstance(basis, QuadratureBasis):
        basis.axes(size // 2)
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
        if np.abs(generic([q * p, mixed])).max() < 1e-25:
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


def _read_off(
    operator: Any, variables: list[Any], standing: dict[Any, Any], hbar: Any, axes: Any
) -> tuple[tuple[str, dict[str, Any]], Any]:
    """The measurement's description, as a format string and its fields, and the estimator."""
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
        estimator = operator.xreplace(origin) + length * x
        return ("homodyne along the operator's gradient", {}), estimator
    bend = slopes[0].diff(present[0])
    if len(present) == 2 and not bend.has(*present):
        rest = sympy.Matrix([slope - bend * v for slope, v in zip(slopes, present, strict=True)])
        if np.abs(generic(list(map(replacer(standing), rest)))).max() < 1e-25:
            estimator = operator.xreplace(origin) + bend * hbar * (2 * n + 1) / 2
            return ("photon counting", {}), estimator
    return ("the operator's spectral measurement", {}), sympy.Symbol("s")
