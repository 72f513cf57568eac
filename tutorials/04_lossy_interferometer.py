# %% [markdown]
"""
# Phase estimation in a lossy interferometer

Coherent light and squeezed vacuum enter a Mach-Zehnder interferometer, whose net effect is a
beam splitter of angle phi/2. Both outputs lose light.
"""

# %%
import matplotlib.pyplot as plt
from scipy import stats

import bayes_plugin as bp
import bayes_sf

import strawberryfields as sf

probe = sf.Program(2)
with probe.context as q:
    sf.ops.Coherent(1.5) | q[0]
    sf.ops.Squeezed(probe.params("r")) | q[1]
    sf.ops.BSgate(probe.params("phi") / 2, 0) | q
    for output in q:
        sf.ops.LossChannel(probe.params("T")) | output


def interferometer(transmission, squeezing):
    family = bayes_sf.family(probe, "phi", args={"T": transmission, "r": squeezing})
    return bp.Problem(family, stats.norm(0, 0.3))


# %% [markdown]
# Squeezing helps less and less as light is lost.

# %%
table = bp.sweep(
    interferometer,
    {"transmission": [0.2, 0.4, 0.6, 0.8, 1.0], "squeezing": [0, 0.3, 0.6]},
    compute=lambda problem: bp.project(problem, bp.basis.polynomial(2)),
)
table.plot()

# %% [markdown]
# At 80% transmission, how far is a bench with homodyne and click detectors from the optimum?

# %%
problem = interferometer(0.8, 0.6)
bench = bp.Hardware(detectors=["homodyne", "threshold"], max_squeezing=0)
options = bp.compare(problem, hardware=bench)
print(options)
options.plot()

strategy = bp.solve(problem, hardware=bench)
print(strategy)
print(bayes_sf.simulate(strategy, probe, trials=20_000, seed=1))

# %% [markdown]
# For a paper, `draw` gives a picture of the circuit, and `to_csv` gives the table with all its
# digits. Pass a path to write it to a file.

# %%
strategy.draw()
print(options.to_csv())
plt.show()
