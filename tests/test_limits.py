"""Input past a limit is refused before the memory is taken."""

import tracemalloc

import numpy as np
import pytest
import qutip
from pytest import approx
from scipy import stats

import bayes_plugin as bp
import bayes_qutip
from probes import phase, problem

from strawberryfields import ops

PRIOR = stats.norm(0, 0.3)


def network(modes):
    def gates(t):
        sources = [(ops.DisplacedSqueezed(0.5, 0, 0.3, k / 5), [k]) for k in range(modes)]
        splitters = [(ops.BSgate(0.6, 0.1), [k, k + 1]) for k in range(modes - 1)]
        return [*sources, ops.Rgate(t), *splitters]

    return gates


def sparse(t):
    return (qutip.basis(100_000, 0) + qutip.basis(100_000, 1)).unit().to("csr").proj()


TOO_LARGE = {
    "stack": lambda: problem(network(200), bp.Prior.from_points(np.linspace(0, 1, 100_000))),
    "sparse state": lambda: bp.Problem(bayes_qutip.family(sparse), PRIOR),
    "diagonal state": lambda: bp.Problem(
        bayes_qutip.family(lambda t: qutip.fock_dm(500_000, 0)), PRIOR
    ),
    "draws": lambda: problem(phase, PRIOR).prior.sample(10**11),
    "povm": lambda: bp.PhotonCounting().povm([10_000]),
    "counters": lambda: bp.evaluate(problem(network(12), PRIOR), bp.PhotonCounting()),
    "thresholds": lambda: bp.evaluate(problem(network(30), PRIOR), bp.Threshold()),
    "sweep": lambda: bp.sweep(dict, {"a": range(10_000), "b": range(10_000)}),
}


@pytest.mark.parametrize("job", TOO_LARGE)
def test_refusals_take_little_memory(job):
    tracemalloc.start()
    try:
        with pytest.raises(bp.LimitError):
            TOO_LARGE[job]()
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_threshold_detectors_on_many_modes_are_within_the_limit():
    def gates(t):
        return [ops.Thermal(t), *[(ops.BSgate(0.8), [k, k + 1]) for k in range(9)]]

    prior = bp.Prior.from_points([0.5, 2.0])
    # A pattern's probability follows by inclusion-exclusion from 1 / (1 + n), that of no light.
    shares = np.sin(0.8) ** (2 * np.arange(10)) * np.append(np.full(9, np.cos(0.8) ** 2), 1)
    dark = np.indices((2,) * 10).reshape(10, -1).T @ shares
    probabilities = (1 / (1 + np.outer([0.5, 2.0], dark))).reshape((2,) * 11)
    for axis in range(1, 11):
        ignored, empty = np.moveaxis(probabilities, axis, 0)
        probabilities = np.stack([empty, ignored - empty], axis)
    dim, bright = probabilities.reshape(2, -1)
    expected = 1.5**2 / 2 * (dim * bright / (dim + bright)).sum()
    assert bp.evaluate(problem(gates, prior), bp.Threshold()).msl == approx(expected, rel=1e-9)
