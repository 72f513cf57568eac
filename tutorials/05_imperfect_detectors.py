# %% [markdown]
"""
# Thermometry with imperfect detectors

The mean photon number of a thermal mode is known only to lie between 0.1 and 10. It is a
scale, so the loss is the squared error of its logarithm.
"""

# %%
import matplotlib.pyplot as plt
from scipy import stats

import bayes_plugin as bp
import bayes_sf

import strawberryfields as sf

probe = sf.Program(1)
with probe.context as q:
    sf.ops.Thermal(probe.params("photons")) | q[0]
problem = bp.Problem(bayes_sf.family(probe), stats.loguniform(0.1, 10), "scale")

# %% [markdown]
# An ideal counter is optimal. A real one misses photons, fires in the dark and saturates, and
# then other detectors can catch up.

# %%
print(bp.solve(problem))
bench = bp.Hardware(efficiency=0.6, dark_counts=0.05, max_photons=3, max_squeezing=0.5)
print(bp.compare(problem, hardware=bench))

strategy = bp.solve(problem, hardware=bench)
print(strategy)
print(bayes_sf.simulate(strategy, probe, trials=50_000, seed=1))

# %% [markdown]
# How many photons must the counter resolve? And how many shots give 10% precision?

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for efficiency in (1, 0.6, 0.3):
    counters = [
        bp.PhotonCounting(efficiency=efficiency, dark_counts=0.05, max_photons=top)
        for top in range(12)
    ]
    left.plot(
        [bp.evaluate(problem, counter).msl for counter in counters],
        "o-",
        label=f"efficiency {efficiency}",
    )
left.axhline(bp.optimum(problem).msl, color="k", linestyle=":", label="optimum")
left.set(xlabel="photons resolved", ylabel="mean square loss")
left.legend()
strategy.plot(ax=right)

shots = strategy.shots_needed(0.1**2)
print(strategy.expected_loss(shots))
plt.show()
