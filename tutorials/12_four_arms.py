# %% [markdown]
"""
# Three phases in a four-arm interferometer

Two photons pass two balanced four-ports. Between them lie three unknown phases, and three that
we can set. Belliardo et al. (arXiv:2312.16985) trained policies to choose those settings. Their
best mean loss after 100 shots is 0.0795, summed over the three phases.
"""

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import bayes_plugin as bp

PORT = np.full((4, 4), 0.5) - np.eye(4)
PAIRS = list(zip(*np.triu_indices(4), strict=True))  # the ten ways for two photons to leave


def two_photons(a, b, c, x, y, z):
    arms = np.exp(1j * np.array([a - x, b - y, c - z, 0 * a]))
    u, v = (PORT * PORT[2]) @ arms, (PORT * PORT[3]) @ arms  # each photon's amplitudes
    return [(u[i] * v[j] + u[j] * v[i]) / (1 + (i == j)) ** 0.5 for i, j in PAIRS]


experiment = bp.Experiment(
    bp.DensityFamily(two_photons, bosonic=False, vectorized=True),
    dict.fromkeys("abc", stats.uniform(0, np.pi)),
    bp.POVM([np.diag(row) for row in np.eye(10)]),
    controls=dict.fromkeys("xyz", bp.Range(0, 2 * np.pi)),
)

# %% [markdown]
# ## Our rule, and one of your own
#
# Our rule needs no training. A rule of your own is a function from the run so far to the next
# settings. This one takes random settings at first, and then stays at a fixed distance from the
# estimate. Try to improve it.

# %%
rng = np.random.default_rng(0)


def my_rule(run):
    if run.shots < 30:
        return dict(zip("xyz", rng.uniform(0, 2 * np.pi, 3), strict=True))
    return dict(zip("xyz", (run.estimate + np.array([0.5, 1.5, 2.5])) % (2 * np.pi), strict=True))


# So few runs keep this page quick. They warn that the mean may be too low.
with warnings.catch_warnings(action="ignore", category=bp.BayesWarning):
    ours = experiment.forecast(100, runs=48)
    mine = experiment.forecast(100, policy=my_rule, runs=48)
print(ours, mine, sep="\n")
assert ours.median < min(mine.median, 0.0795 / 2)

ax = ours.plot(label="our rule")
mine.plot(ax=ax, label="my rule")
ax.plot(100, 0.0795, "k*", label="best trained policy")
ax.legend()
plt.show()

# %% [markdown]
# A typical run ends well below the published mean. But about one run in a hundred still has two
# peaks after 100 shots, and 48 runs can miss those. With several hundred runs our mean is about
# 0.05.
