# %% [markdown]
"""
# Adaptive phase estimation with squeezed light

A phase-squeezed beam is very sensitive, but only if the homodyne angle is nearly right. An
adaptive run learns the angle as it goes.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import bayes_plugin as bp
import bayes_sf

import strawberryfields as sf

probe = sf.Program(1)
with probe.context as q:
    sf.ops.DisplacedSqueezed(2.0, 0, 0.7, np.pi) | q[0]
    sf.ops.Rgate(probe.params("phi")) | q[0]
problem = bp.Problem(bayes_sf.family(probe), stats.uniform(-1, 2))

STEPS, BATCH, RUNS = 5, 2, 40
bench, engine = bp.Hardware(detectors="homodyne"), bayes_sf.engine(seed=1)

# %% [markdown]
# Each run asks for a strategy, takes a batch of shots and tells the outcomes. Giving `Adaptive`
# a `path` would also keep every step on disk, for `Adaptive.resume`. Averaged over true values
# from the prior, the posterior's variance is the mean square loss.

# %%
variances = np.empty((RUNS, STEPS))
for k, (truth,) in enumerate(problem.prior.sample(RUNS, seed=1)):
    run = bp.Adaptive(problem, hardware=bench)
    for step in range(STEPS):
        circuit = bayes_sf.to_program(run.ask(), probe)
        samples = engine.run(circuit, args={"phi": truth}, shots=BATCH).samples
        variances[k, step] = run.tell(samples).sd ** 2
print(run.posterior, f"\n  the truth was {truth:.4g}")

# %% [markdown]
# The rivals keep one measurement for all shots: any homodyne angle, heterodyne, or the best
# single-shot strategy on any hardware. For each number of shots we take the best of them.

# %%
fixed = [bp.evaluate(problem, bp.Homodyne(angle)) for angle in np.arange(12) * np.pi / 12]
fixed += [bp.evaluate(problem, bp.Heterodyne()), bp.solve(problem)]
shots = BATCH * np.arange(1, STEPS + 1)
best = [min((strategy.expected_loss(m) for strategy in fixed), key=lambda f: f.msl) for m in shots]

adaptive, errors = variances.mean(axis=0), stats.sem(variances)
print(f"After {shots[-1]} shots: adaptive {adaptive[-1]:.5f} ± {errors[-1]:.5f}")
print(f"                best fixed {best[-1].msl:.5f} ± {best[-1].standard_error:.5f}")
assert adaptive[-1] + 3 * errors[-1] < best[-1].msl

_, ax = plt.subplots(layout="constrained")
ax.errorbar(shots, adaptive, errors, marker="o", label="adaptive homodyne")
ax.errorbar(
    shots, [f.msl for f in best], [f.standard_error for f in best], marker="s", label="best fixed"
)
ax.set(xlabel="shots", ylabel="mean square loss", yscale="log")
ax.legend()
plt.show()
