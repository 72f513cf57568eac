"""Programs and problems that several test files use."""

import numpy as np
from scipy import stats

import bayes_plugin as bp
import bayes_sf

import strawberryfields as sf
from strawberryfields import ops


class Box(stats.rv_continuous):
    def _pdf(self, x, height):
        return height * ((x > 0.3) & (x < 1.3))


def program(gates, *names, modes=None):
    """`gates` maps parameters, or numbers, to operations on mode 0 or (operation, modes) pairs."""
    names = names or ("theta",)

    def placed(*values):
        return [step if isinstance(step, tuple) else (step, [0]) for step in gates(*values)]

    numbers = not isinstance(names[0], str)
    size = modes or 1 + max(max(where) for _, where in placed(*[0.5] * len(names)))
    made = sf.Program(size)
    with made.context as q:
        for operation, where in placed(*(n if numbers else made.params(n) for n in names)):
            operation | [q[mode] for mode in where]
    return made


def problem(gates, prior, loss="location", **options):
    names = list(prior) if isinstance(prior, dict) else ["theta"]
    return bp.Problem(bayes_sf.family(program(gates, *names), names), prior, loss, **options)


def shift(t):
    return [ops.Squeezed(0.4), ops.Xgate(t)]


def squeeze(t):
    return [ops.Sgate(t)]


def phase(t):
    return [ops.Coherent(1.0), ops.Rgate(t)]


def loss(t):
    return [ops.Coherent(2.0), ops.LossChannel(t)]


def thermal(t):
    return [ops.Thermal(t)]


def mach_zehnder(t):
    return [ops.Coherent(1.2), (ops.Squeezed(0.6), [1]), (ops.BSgate(t / 2, 0), [0, 1])]


def entangled_loss(t):
    return [(ops.S2gate(0.5), [0, 1]), ops.LossChannel(t)]


def network(t, modes=20):
    split = [(ops.BSgate(np.arccos((modes - k) ** -0.5), 0), [k, k + 1]) for k in range(modes - 1)]
    return [ops.Squeezed(1.0), *split, *[(ops.Xgate(t), [k]) for k in range(modes)]]


# The ten-digit losses that the tests quote for these cases come from a calculation that shares no
# code with this library, converged to 1e-10. test_known_values.py repeats it for eight of them.
# A loss that is called reachable was found by a search, and may be beaten.
CASES = {
    "shift": (shift, stats.norm(0.3, 0.8)),
    "squeeze": (squeeze, stats.norm(0, 0.1**0.5)),
    "wide squeeze": (squeeze, stats.norm(0, 1)),
    "warm squeeze": (lambda t: [ops.Thermal(0.1), ops.Sgate(t)], stats.norm(0, 0.1**0.5)),
    "phase": (phase, stats.norm(0, 0.5)),
    "bright phase": (lambda t: [ops.Coherent(1000.0), ops.Rgate(t)], stats.norm(1, 1e-3)),
    "loss": (loss, stats.uniform(0, 1)),
    "thermometry": (thermal, stats.loguniform(0.1, 10), "scale"),
    "mach zehnder": (mach_zehnder, stats.uniform(-np.pi / 4, np.pi / 2)),
    "entangled loss": (entangled_loss, stats.beta(2, 3)),
    "network": (network, stats.norm(0, 0.1)),
}


def case(name):
    return problem(*CASES[name])


def probe(name):
    return program(CASES[name][0])


def random_gates(seed, modes=1, mixed=True, strength=1.0):
    """A dim probe, a generator with every kind of term, and perhaps loss."""
    rng = np.random.default_rng(seed)
    sizes = strength * rng.uniform(0.1, 0.5, (modes, 2))
    angles = rng.uniform(0, 2 * np.pi, (modes, 4))
    rates = rng.normal(size=(modes, 3)) * [0.8, 0.3, 0.4]
    kept = rng.uniform(0.6, 0.95)

    def gates(t):
        steps = []
        for m in range(modes):
            steps += [
                (
                    ops.DisplacedSqueezed(2 * sizes[m, 0], angles[m, 0], sizes[m, 1], angles[m, 1]),
                    [m],
                ),
                (ops.Rgate(rates[m, 0] * t), [m]),
                (ops.Sgate(rates[m, 1] * t, angles[m, 2]), [m]),
                (ops.Dgate(rates[m, 2] * t, angles[m, 3]), [m]),
            ]
            steps += [(ops.BSgate(0.6, 0.4), [m - 1, m])] if m else []
        return steps + [ops.LossChannel(kept)] * mixed

    return gates


def agrees(run, msl):
    return abs(run.msl - msl) < 4 * run.standard_error


def two_noisy_detectors(**options):
    """Both modes carry x, each with its own noise. The control picks the mode that is read."""
    return bp.Experiment(
        bp.GaussianFamily(lambda x, a, b: ([x + a, x + b, 0, 0], np.eye(4))),
        {"x": stats.norm()},
        lambda mode: bp.Homodyne(modes=mode),
        controls={"mode": [0, 1]},
        noise=dict.fromkeys("ab", stats.norm(0, 2)),
        **options,
    )
