# %% [markdown]
"""
# Loss against shots, with the bounds beneath

No strategy on N shots goes below `bp.bounds(problem, shots=N)`. Here is how close three come, for
the phase of a coherent state.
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
    sf.ops.Coherent(1.5) | q[0]
    sf.ops.Rgate(probe.params("phi")) | q[0]

problem = bp.Problem(bayes_sf.family(probe), stats.norm(0, 0.6))
print("Quantum Fisher information:", bp.fisher(problem.family, 0.0))
print(bp.bounds(problem, shots=10))

# %% [markdown]
# The fixed strategy is heterodyne. The staged one adapts within each shot, and starts afresh with
# the next. The adaptive one keeps a single homodyne detector, and sets its angle between batches.

# %%
shots = np.array([1, 3, 10, 30, 100])
homodyne = bp.Hardware(detectors="homodyne")
repeated = {
    "fixed: heterodyne": bp.evaluate(problem, bp.Heterodyne()),
    "8 stages": bp.solve(problem, hardware=bp.Hardware(detectors="homodyne", stages=8)),
}

RUNS, engine = 24, bayes_sf.engine(seed=1)
variances = np.empty((RUNS, len(shots)))
for k, truth in enumerate(stats.norm(0, 0.6).ppf((np.arange(RUNS) + 0.5) / RUNS)):
    run = bp.Adaptive(problem, hardware=homodyne)
    for step, batch in enumerate(np.diff(shots, prepend=0)):
        circuit = bayes_sf.to_program(run.ask(), probe)
        samples = engine.run(circuit, args={"phi": truth}, shots=batch).samples
        variances[k, step] = run.tell(samples).sd ** 2

# %% [markdown]
# The states are pure, so the optimum on N copies is known exactly, and is the tightest bound. Van
# Trees' meets it as the shots grow. The losses are multiplied by N, to set the curves apart.

# %%
_, ax = plt.subplots(layout="constrained")
for name, strategy in repeated.items():
    ax.plot(shots, [n * strategy.expected_loss(n).msl for n in shots], "o-", label=name)
ax.errorbar(
    shots, shots * variances.mean(axis=0), shots * stats.sem(variances), fmt="s-", label="adaptive"
)
found = [bp.bounds(problem, shots=n) for n in shots]
for name, style in {"personick": "k-", "van_trees": "k--", "ziv_zakai": "k:"}.items():
    ax.plot(shots, shots * [getattr(one, name) for one in found], style, label=name)
ax.set(xlabel="shots", ylabel="shots times mean square loss", xscale="log")
ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
plt.show()
