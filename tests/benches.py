"""Experiments that several test files use, each with its likelihood in closed form."""

import numpy as np
from scipy import stats

import bayes_plugin as bp

PORTS = bp.POVM([np.diag([1, 0]), np.diag([0, 1])])


def levels(up):
    return [[1 - up, 0], [0, up]]


def fringe(w, t, contrast=0.9, rate=0, phase=0, offset=0.5):
    """The probability of outcome 1 in a Ramsey experiment."""
    return offset - contrast / 2 * np.exp(-rate * t) * np.cos(w * t + phase)


def ramsey(prior, times, **options):
    family = bp.DensityFamily(lambda **values: levels(fringe(**values)), vectorized=True)
    return bp.Experiment(family, prior, PORTS, controls={"t": times}, **options)


def flat(**box):
    return {name: stats.uniform(low, high - low) for name, (low, high) in box.items()}


def beam(alpha):
    def moments(phi):
        return [2 * alpha * np.cos(phi), 2 * alpha * np.sin(phi)], np.eye(2)

    return bp.GaussianFamily(moments, vectorized=True)


def scan(bench, times, shots, ups):
    return bench.posterior(counts=np.column_stack([shots - ups, ups]), settings={"t": times})
