# %% [markdown]
"""
# One homodyne, then stages, then a thousand shots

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
