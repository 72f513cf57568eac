# %% [markdown]
"""
# A whole experiment: adaptive homodyne

Squeezed light is very sensitive to a phase, but only if the homodyne angle is nearly right. Here
we compare three ways to run 300 shots: one fixed angle, a fixed list of angles, and feedback.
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
    sf.ops.Squeezed(0.8) | q[0]
    sf.ops.Rgate(probe.params("phi")) | q[0]

# %% [markdown]
# An `Experiment` is a bench with knobs, which we call controls. Here the only control is the
# angle of the local oscillator. It is passed to the measurement's argument of the same name.

# %%
experiment = bp.Experiment(
    bayes_sf.family(probe),
    {"phi": stats.uniform(0, np.pi / 2)},
    lambda angle: bp.Homodyne(angle),
    controls={"angle": np.arange(32) * np.pi / 32},
)
SHOTS = 300

# %% [markdown]
# A forecast simulates many whole runs. The dashed line is the optimum on all copies: no
# measurement, not even a joint one on all the shots, does better.

# %%
fixed = experiment.forecast(SHOTS, settings={"angle": 0})
scheduled = experiment.forecast(SHOTS, settings=experiment.schedule(SHOTS))
adaptive = experiment.forecast(SHOTS)
print(adaptive)
assert adaptive.msl < scheduled.msl < fixed.msl
assert adaptive.msl < 1.1 * bp.optimum(experiment.problem(), shots=SHOTS).msl

ax = fixed.plot(label="one angle")
scheduled.plot(ax=ax, label="schedule")
adaptive.plot(ax=ax)
plt.show()

# %% [markdown]
# Now one live run. The engine plays the laboratory. We ask for a setting, take ten shots,
# and tell the outcomes. `start(path=...)` would also write every step to a file.

# %%
engine, run, truth = bayes_sf.engine(seed=1), experiment.start(), 0.9
while run.shots < SHOTS:
    circuit = sf.Program(1)
    with circuit.context as q:
        sf.ops.Squeezed(0.8) | q[0]
        sf.ops.Rgate(truth) | q[0]
        sf.ops.MeasureHomodyne(run.ask(shots=10)["angle"]) | q[0]
    run.tell(engine.run(circuit, shots=10).samples)
print(run.posterior)
assert abs(run.posterior.estimate - truth) < 4 * run.posterior.sd
