# %% [markdown]
"""
# A Fock-state probe, and a detector of your own

Three photons pass a sample of unknown transmission. The program is not Gaussian, so it needs a
cutoff: the number of levels kept in each mode.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import bayes_plugin as bp
import bayes_sf

import strawberryfields as sf


def through_sample(preparation):
    probe = sf.Program(1)
    with probe.context as q:
        preparation | q[0]
        sf.ops.LossChannel(probe.params("T")) | q[0]
    return probe


probe, prior = through_sample(sf.ops.Fock(3)), stats.beta(2, 3)
problem = bp.Problem(bayes_sf.family(probe, cutoff=4), prior)
strategy = bp.solve(problem, hardware=bp.Hardware(detectors="counting", max_squeezing=0))
print(strategy)
print(bayes_sf.simulate(strategy, probe, trials=3000, seed=1))

# %% [markdown]
# Counting is optimal here. A coherent state of the same energy cannot match it, whatever measures
# it.

# %%
coherent = bp.Problem(bayes_sf.family(through_sample(sf.ops.Coherent(3**0.5))), prior)
print(f"Optimum: Fock {bp.optimum(problem).msl:.5f}, coherent {bp.optimum(coherent).msl:.5f}")
assert abs(strategy.relative_loss) < 1e-6 and strategy.msl < bp.optimum(coherent).msl

# %% [markdown]
# ## Your own detector
#
# Detector tomography gives a list of operators. This detector sees each photon with probability
# 0.8, and reports none, one, or more. Outcomes are numbered as you list them.

# %%
n = np.arange(4)
none, one = stats.binom.pmf(0, n, 0.8), stats.binom.pmf(1, n, 0.8)
detector = bp.POVM([np.diag(none), np.diag(one), np.diag(1 - none - one)])
real = bp.evaluate(problem, detector)
print(real)
print(real.posterior([0, 1, 2], repeats=[314, 443, 243]))
real.plot()
plt.show()
