# %% [markdown]
"""
# A phase on the whole circle

If nothing is known of a phase, an estimate of 3.1 for a true −3.1 is a good one. The circular
loss, 2 − 2 cos(estimate − phase), treats it as a small error.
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
    sf.ops.Coherent(1.0) | q[0]
    sf.ops.Rgate(probe.params("phi")) | q[0]

problem = bp.Problem(bayes_sf.family(probe), stats.uniform(-np.pi, 2 * np.pi), "circular")
best, heterodyne = bp.optimum(problem), bp.evaluate(problem, bp.Heterodyne())
print(best, heterodyne, sep="\n")

# %% [markdown]
# ## Adaptive homodyne beats heterodyne
#
# Heterodyne spends half the light on the amplitude, which is known. Homodyne in stages finds the
# phase with the first parts of the light, and measures across it with the rest.

# %%
counts = [1, 2, 4, 8, 16]
staged = [bp.solve(problem, hardware=bp.Hardware(detectors="homodyne", stages=k)) for k in counts]
assert staged[-1].msl < 0.9 * heterodyne.msl

_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.plot(counts, [strategy.msl for strategy in staged], "o-", label="homodyne in stages")
left.axhline(heterodyne.msl, color="C1", label="heterodyne")
left.axhline(best.msl, color="k", linestyle=":", label="optimum")
left.set(xlabel="stages", ylabel="circular loss of one shot", xticks=counts)
left.legend()

# The posterior of a phase near π has one peak: it is not cut in two at ±π.
circuit = bayes_sf.to_program(staged[-1], probe)
samples = bayes_sf.engine(seed=1).run(circuit, args={"phi": 3.1}, shots=30).samples
posterior = staged[-1].posterior(samples)
print(posterior)
posterior.plot(ax=right)
plt.show()
