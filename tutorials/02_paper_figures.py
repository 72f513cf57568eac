# %% [markdown]
"""
# The figures of Gandar and Rubio, arXiv:2605.16978

Each curve is a loss relative to the optimum, L_R = (L - L_opt) / L_opt. The paper's Fock
cutoff stops its squeezing curves near a prior variance of 0.37. With no cutoff, they go on.
"""

# %%
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import bayes_plugin as bp
import bayes_sf

import strawberryfields as sf

sf.hbar = 1  # as in the paper


def family(preparation, gate):
    probe = sf.Program(1)
    with probe.context as q:
        preparation | q[0]
        gate(probe.params("theta")) | q[0]
    return bayes_sf.family(probe)


def displacement(variance):
    half = (3 * variance) ** 0.5
    states = family(sf.ops.Coherent(0.5**0.5, np.pi / 4), sf.ops.Xgate)
    return bp.Problem(states, stats.uniform(-half, 2 * half))


def squeezing(photons, variance):
    return bp.Problem(family(sf.ops.Thermal(photons), sf.ops.Sgate), stats.norm(0, variance**0.5))


# %% [markdown]
# A basis gives two curves: the projected estimator, and the posterior mean of the same
# measurement. For the full quadratic basis that measurement is hyperbolic, with parity resolved.


# %%
def relative_losses(bases, problem):
    best = bp.optimum(problem).msl
    losses = {"prior": problem.prior_msl}
    for name, basis in bases.items():
        projection = bp.project(problem, basis)
        losses[name] = projection.msl
        losses[f"{name}, posterior mean"] = projection.strategy().msl
    return {"msl": best} | {name: loss / best - 1 for name, loss in losses.items()}


def draw(ax, title, build, variances, bases, styles):
    table = bp.sweep(build, {"variance": variances}, compute=partial(relative_losses, bases))
    for name, style in (styles | {"prior": "k-."}).items():
        ax.loglog(variances, [row[name] for row in table], style, label=name)
    ax.set(title=title, xlabel="prior variance", ylim=(1e-8, 10))
    return table


figure, axes = plt.subplots(1, 3, figsize=(13, 4.2), sharey=True, layout="constrained")
draw(
    axes[0],
    "Displacement, flat prior",
    displacement,
    np.geomspace(0.003, 1, 14),
    {"linear": bp.basis.homodyne(1), "cubic": bp.basis.homodyne(3)},
    {"linear": "C1:", "cubic": "C1--", "linear, posterior mean": "C1-"},
)
for ax, name, photons in [(axes[1], "vacuum", 0), (axes[2], "a thermal state", 0.1)]:
    table = draw(
        ax,
        f"Squeezing of {name}",
        partial(squeezing, photons),
        np.geomspace(0.001, 2, 14),
        {"homodyne": bp.basis.homodyne(2), "quadratic": bp.basis.polynomial(2)},
        {
            "homodyne": "C0--",
            "homodyne, posterior mean": "C0-",
            "quadratic": "C2--",
            "quadratic, posterior mean": "C2-",
        },
    )
    inset = ax.inset_axes((0.64, 0.08, 0.33, 0.27), xscale="log", yscale="log")
    variances, best = np.array([(row["variance"], row["msl"]) for row in table]).T
    inset.plot(variances, best, "C3", variances, variances, "k-.")
    inset.set_title("optimal loss (red)", fontsize=8)
    inset.tick_params(labelsize=7)
axes[0].set_ylabel("loss above the optimum, $L_R$")
figure.legend(
    *axes[1].get_legend_handles_labels(), loc="outside lower right", ncols=5, frameon=False
)
axes[0].legend(loc="lower right", frameon=False)
plt.show()

# %% [markdown]
# `sf.hbar` is a global setting, so put it back for whatever runs next.

# %%
sf.hbar = 2
