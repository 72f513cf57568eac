# %% [markdown]
"""
# The best probe for a phase

With two photons to spend, should they go into squeezing or into displacement?
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import bayes_plugin as bp
import bayes_sf

import strawberryfields as sf

encoding = sf.Program(1)
with encoding.context as q:
    sf.ops.Rgate(encoding.params("phi")) | q[0]

widths, shares = [0.05, 0.2, 0.5, 1.0], []
for width in widths:
    best = bayes_sf.best_probe(encoding, stats.norm(0, width), 2, objective="optimum")
    means = sf.Engine("gaussian").run(best.probe).state.means()
    shares.append(1 - means @ means / (2 * sf.hbar) / best.photons)
    print(f"Prior width {width}: {best}")

# %% [markdown]
# Squeezed vacuum is best while the prior is narrow. It looks the same after half a turn, so as
# the prior widens the photons move into displacement.

# %%
assert shares[0] > 0.95 and shares[-1] < 0.5
_, ax = plt.subplots(layout="constrained")
ax.plot(widths, shares, "o-")
ax.set(xlabel="prior standard deviation (rad)", ylabel="share of photons in squeezing")

# %% [markdown]
# If the layout of the probe is fixed, tune its own parameters. The objective can also be a
# bench, or a basis as here.

# %%
probe = sf.Program(1)
with probe.context as q:
    sf.ops.DisplacedSqueezed(1.0, 0, probe.params("r"), probe.params("angle")) | q[0]
    sf.ops.Rgate(probe.params("phi")) | q[0]

bounds = {"r": (0, 1.5), "angle": (0, 2 * np.pi)}
tuned = bayes_sf.tune(probe, stats.norm(0, 0.3), bounds, objective=bp.basis.polynomial(1))
print(tuned, tuned.strategy, sep="\n")
plt.show()
