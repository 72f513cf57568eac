# %% [markdown]
"""
# A spin's frequency: how long to wait

In a Ramsey experiment a spin turns for a time that we choose. A long wait tells more about the
frequency, but it is ambiguous until we know the frequency roughly, and the spin loses its phase.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
import qutip
from scipy import stats

import bayes_plugin as bp
import bayes_qutip

T2, OVERHEAD = 30.0, 5.0  # in microseconds; the overhead is for preparing and reading the spin
plus = (qutip.basis(2, 0) + qutip.basis(2, 1)).unit().proj()


def spin(frequency, wait):
    turn = (-0.5j * frequency * wait * qutip.sigmaz()).expm()
    kept = np.exp(-wait / T2)
    return kept * turn * plus * turn.dag() + (1 - kept) * qutip.qeye(2) / 2


# %% [markdown]
# The control `wait` is passed by name to the family and to the cost. With a cost, the run chooses
# the wait that teaches most for each microsecond.

# %%
experiment = bp.Experiment(
    bayes_qutip.family(spin),
    {"frequency": stats.uniform(0, 1)},
    bp.POVM([plus, qutip.qeye(2) - plus]),
    controls={"wait": np.geomspace(1, 45, 16).round(1)},
    cost=lambda wait: wait + OVERHEAD,
)

# %% [markdown]
# With no feedback, the longest wait that is never ambiguous is π microseconds. We give both ways
# the same two milliseconds.

# %%
fixed = experiment.forecast(budget=2000, settings={"wait": np.pi})
adaptive = experiment.forecast(budget=2000, runs=512)
print(adaptive)
assert adaptive.msl < fixed.msl / 3
adaptive.plot(ax=fixed.plot(label="always wait π"))
plt.show()

# %% [markdown]
# In a live run the waits grow as the frequency becomes known, up to about half of T2.

# %%
run, rng, waits = experiment.start(), np.random.default_rng(0), []
while run.cost < 2000:
    waits.append(run.ask()["wait"])
    run.tell([int(rng.random() > qutip.expect(plus, spin(0.37, waits[-1])))])
print(run.posterior)
assert abs(run.posterior.estimate - 0.37) < 4 * run.posterior.sd
assert T2 / 3 < np.median(waits[-20:]) < T2

_, ax = plt.subplots(layout="constrained")
ax.plot(waits, ".")
ax.set(xlabel="shot", ylabel="wait (µs)")
plt.show()
