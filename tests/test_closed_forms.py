"""Formulas against the paper and against the numerical path."""

import numpy as np
import pytest
import sympy
from pytest import approx
from scipy import stats
from sympy.stats import Exponential, Normal, Uniform

import bayes_plugin as bp
import bayes_sf
from bayes_plugin.basis import homodyne, polynomial
from probes import problem, program

import strawberryfields as sf
from strawberryfields import ops

theta, mu, q0, vqp, x = sympy.symbols("theta mu q_0 V_qp x")
sigma, vqq, vpp, width = sympy.symbols("sigma V_qq V_pp Delta", positive=True)
NORMAL = Normal("theta", mu, sigma)


def same(left, right):
    return sympy.simplify(left - right) == 0


def test_the_papers_displacement():
    form = bp.closed_form([q0 + theta, 1], sympy.diag(vqq, vpp), NORMAL, polynomial(2), hbar=1)
    assert same(form.msl, 1 / (1 / vqq + 1 / sigma**2))
    assert same(form.estimator, (sigma**2 * (x - q0) + mu * vqq) / (sigma**2 + vqq))
    flat = Uniform("theta", mu - width / 2, mu + width / 2)
    assert same(
        bp.closed_form([theta, 0], sympy.diag(vqq, vpp), flat, homodyne(2)).msl,
        1 / (1 / vqq + 12 / width**2),
    )


def test_the_papers_squeezing():
    cov = [[vqq * sympy.exp(-2 * theta), vqp], [vqp, vpp * sympy.exp(2 * theta)]]
    norm = (1 + 2 * (3 * sympy.exp(8 * sigma**2) - 1) * vqq * vpp - 4 * vqp**2) / (
        sympy.exp(4 * sigma**2) * vqq * vpp
    )
    assert same(
        bp.closed_form([0, 0], cov, NORMAL, polynomial(2), hbar=1).msl,
        sigma**2 - 16 * sigma**4 / norm,
    )
    form = bayes_sf.closed_form(program(lambda t: [ops.Sgate(t)]), NORMAL, homodyne(2))
    assert same(form.msl, sigma**2 - 4 * sigma**4 / (3 * sympy.exp(4 * sigma**2) - 1))


GATES = {
    "phase": lambda t, a: [ops.Coherent(a), ops.Rgate(t)],
    "squeezed phase": lambda t, a: [ops.Squeezed(a), ops.Rgate(t)],
    "loss": lambda t, a: [ops.Coherent(a), ops.LossChannel(t)],
    "lossy squeezing": lambda t, a: [
        ops.Coherent(0.5, np.pi / 2),
        ops.Sgate(t),
        ops.LossChannel(a),
    ],
    "thermal": lambda t, a: [ops.Thermal(t + a)],
    "splitter": lambda t, a: [ops.Coherent(a), (ops.BSgate(t / 2), [0, 1])],
}


@pytest.mark.parametrize(
    ("name", "flat", "degree"),
    [
        ("phase", False, 1),
        ("phase", False, 2),
        ("phase", True, 2),
        ("squeezed phase", True, 2),
        ("loss", True, 1),
        ("loss", True, 2),
        ("lossy squeezing", False, 2),
        ("thermal", True, 2),
        ("splitter", False, 1),
    ],
)
def test_formulas_match_the_numbers(name, flat, degree):
    sf.hbar = 1
    symbolic = Uniform("theta", mu, mu + sigma) if flat else NORMAL
    form = bayes_sf.closed_form(program(GATES[name], "theta", "a"), symbolic, polynomial(degree))
    made = problem(lambda t: GATES[name](t, 0.8), (stats.uniform if flat else stats.norm)(0.2, 0.5))
    numeric, values = (
        bp.project(made, polynomial(degree)),
        {mu: 0.2, sigma: 0.5, sympy.Symbol("a"): 0.8},
    )
    assert float(form.msl.xreplace(values)) == approx(numeric.msl, rel=1e-8)
    point = {"q0": 0.3, "p0": -0.7, "q1": 1.1, "p1": 0.4}
    operator = form.operator.xreplace(values | {sympy.Symbol(k): v for k, v in point.items()})
    assert float(operator) == approx(
        sum(c * np.prod([point[v] for v in m]) for m, c in numeric.operator.terms().items())
    )
    if name == "thermal":
        assert float(form.estimator.xreplace(values).subs("n", 2)) == approx(
            numeric.strategy("projected").estimate([2])[0]
        )


@pytest.mark.parametrize(
    "gates",
    [
        lambda t: [ops.Coherent(0.63), ops.Sgate(t)],
        lambda t: [ops.Squeezed(0.63, 0.3), ops.Xgate(t)],
        lambda t: [ops.Coherent(1.2), (ops.Squeezed(0.63), [1]), (ops.BSgate(t / 2), [0, 1])],
    ],
    ids=["displaced squeezing", "tilted shift", "Mach-Zehnder"],
)
def test_formulas_for_probes_with_plain_numbers_print_and_are_right(gates):
    form = bayes_sf.closed_form(program(gates), Normal("theta", 0, sigma), polynomial(2))
    assert "msl" in repr(form)
    expected = bp.project(problem(gates, stats.norm(0, 0.37)), polynomial(2)).msl
    assert sympy.lambdify(sigma, form.msl, cse=True)(0.37) == approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("gates", "prior"),
    [
        (lambda t: [ops.Coherent(1), ops.LossChannel(t)], NORMAL),
        (lambda t: [ops.Coherent(1), ops.Rgate(t**2)], NORMAL),
        (lambda t: [ops.Xgate(1 / (1 + t))], Uniform("theta", 0, 1)),
        (lambda t: [ops.Xgate(t)], Exponential("theta", 1)),
        (lambda t: [ops.Xgate(t)], stats.norm()),
    ],
)
def test_what_has_no_closed_form_says_so(gates, prior):
    with pytest.raises(bp.InputError, match=r"bp\.project"):
        bayes_sf.closed_form(program(gates), prior, polynomial(1))
