# %% [markdown]
"""
# One homodyne, then stages, a thousand shots and the whole circle

A coherent state of four photons has a phase somewhere within half a turn. One homodyne detector
is sensitive only near one angle, so it does badly at the ends of that range.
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
    sf.ops.Coherent(2.0) | q[0]
    sf.ops.Rgate(probe.params("phi")) | q[0]

problem = bp.Problem(bayes_sf.family(probe), stats.uniform(-np.pi / 2, np.pi))
print(bp.optimum(problem))
bench = {"detectors": ["homodyne", "heterodyne"], "efficiency": 0.95, "max_squeezing": 0}
print(bp.solve(problem, hardware=bp.Hardware(**bench)))

# %% [markdown]
# ## Stages
#
# Split the light in eight, and let each part's outcome set the next local oscillator. In the
# picture each line is one shot: the angle turns until it is at right angles to the true phase.

# %%
hardware = bp.Hardware(**bench, stages=8)
staged = bp.solve(problem, hardware=hardware)
print(staged)
staged.plot()

check = bayes_sf.simulate(staged, probe, trials=20_000, seed=1)
print(check)
assert abs(check.msl - staged.msl) < 4 * check.standard_error

# %% [markdown]
# On a bench, a controller asks for each angle in turn. Here a random number takes the place of the
# detector.

# %%
rng, outcomes = np.random.default_rng(0), []
for share in staged.measurement.shares:
    angle = staged.measurement.next_angle(outcomes)
    outcomes.append(rng.normal(4 * np.sqrt(0.95 * share) * np.cos(angle - 0.9)))
print("True phase 0.9, estimate", staged.estimate([outcomes]))

# %% [markdown]
# ## A thousand shots
#
# One shot rewards a sharp measurement. Many shots reward one that is sensitive everywhere, and that
# never confuses two phases. Say how many you will take.

# %%
many = bp.solve(problem, hardware=hardware, shots=1000)
print(many)
plain = bp.evaluate(problem, bp.Heterodyne(efficiency=0.95))
print("Heterodyne, after as many:", plain.expected_loss(1000).msl)

circuit = bayes_sf.to_program(many, probe)
samples = bayes_sf.engine(seed=1).run(circuit, args={"phi": 0.9}, shots=1000).samples
print(many.posterior(samples))
plt.show()

# %% [markdown]
# ## The whole circle
#
# If nothing is known of a phase, an estimate of 3.1 for a true −3.1 is a good one. The circular
# loss, 2 − 2 cos(estimate − phase), treats it as a small error.
#
# Heterodyne spends half the light on the amplitude, which is known. Homodyne in stages finds the
# phase with the first parts of the light, and measures across it with the rest.

# %%
problem = bp.Problem(bayes_sf.family(probe), stats.uniform(-np.pi, 2 * np.pi), "circular")
best, heterodyne = bp.optimum(problem), bp.evaluate(problem, bp.Heterodyne())
print(best, heterodyne, sep="\n")

counts = [1, 2, 4, 8]
staged = [bp.solve(problem, hardware=bp.Hardware(detectors="homodyne", stages=k)) for k in counts]
assert staged[-1].msl < heterodyne.msl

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
