# %% [markdown]
"""
# From a Strawberry Fields program to a strategy that runs

A coherent state picks up an unknown phase. We find what to measure and how to read it, and
then check the promised loss by running the circuit.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import bayes_plugin as bp
import bayes_sf  # before strawberryfields

import strawberryfields as sf

probe = sf.Program(1)
with probe.context as q:
    sf.ops.Coherent(1.0) | q[0]
    sf.ops.Rgate(probe.params("phi")) | q[0]

problem = bp.Problem(bayes_sf.family(probe), stats.norm(0, 0.5))
print(problem)

# %% [markdown]
# ## Project
#
# The best possible measurement is that of the symmetric posterior mean (SPM) operator.
# Projecting it on the operators that are linear in q and p gives a homodyne measurement and a
# formula for the estimate. The posterior mean of the same outcomes does a little better.

# %%
linear = bp.project(problem, bp.basis.polynomial(1))
print(linear)
print(linear.strategy("projected"))
print(linear.strategy("posterior_mean"))

# %% [markdown]
# The quadratic projection is closer to the optimum, but no Gaussian circuit measures it.

# %%
quadratic = bp.project(problem, bp.basis.polynomial(2))
print(quadratic.strategy())
print(f"Above the optimum: {linear.relative_loss:.2%} and {quadratic.relative_loss:.2%}")

# %% [markdown]
# ## Solve
#
# `solve` searches the measurements that a bench can make, so say what yours has. This one has
# detectors of 90% efficiency, a counter that resolves four photons, and no squeezer. `compare`
# shows all the options.

# %%
bench = bp.Hardware(efficiency=0.9, max_squeezing=0, max_photons=4)
strategy = bp.solve(problem, hardware=bench)
print(strategy)
print(bp.compare(problem, hardware=bench))

_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
strategy.plot(ax=left)
strategy.measurement.plot(ax=right)

# %% [markdown]
# ## Run
#
# The circuit holds stock operations only. Our engine runs many shots of it at once, and counts
# photons correctly, which the stock Gaussian backend does not.

# %%
circuit = bayes_sf.to_program(strategy, probe)
circuit.print()
samples = bayes_sf.engine(seed=1).run(circuit, args={"phi": 0.3}, shots=200).samples
print("One estimate for each shot:", strategy.estimate(samples)[:5].round(3))
print(strategy.posterior(samples))

check = bayes_sf.simulate(strategy, probe, trials=20_000, seed=1)
print(check)
assert abs(check.msl - strategy.msl) < 4 * check.standard_error

# %% [markdown]
# ## Feed forward
#
# `measure` returns the estimate as an expression that a later gate can use. Here it turns back
# a second beam that took the same path. One weak shot says little, so only part of the phase goes.

# %%
correcting = sf.Program(2)
with correcting.context as q:
    for beam in q:
        sf.ops.Coherent(1.0) | beam
        sf.ops.Rgate(0.8) | beam
    estimate = bayes_sf.measure(linear.strategy("projected"), q[0])
    sf.ops.Rgate(-estimate) | q[1]
    sf.ops.MeasureHD | q[1]

amplitudes = bayes_sf.engine(seed=2).run(correcting, shots=10_000).samples[:, 1]
print(f"Mean phase left, of 0.8: {np.angle(amplitudes.mean()):.2f}")
plt.show()
