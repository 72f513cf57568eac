# %% [markdown]
"""
# QuTiP states in, QuTiP operators out

A cat state is displaced by an unknown amount. It is not Gaussian, so we describe it in QuTiP.
"""

# %%
import numpy as np
import qutip
from qutip.measurement import measurement_statistics
from scipy import stats

import bayes_plugin as bp
import bayes_qutip

SIZE = 30
cat = (qutip.coherent(SIZE, 1.5) + qutip.coherent(SIZE, -1.5)).unit()


def displaced(kick):
    return qutip.displace(SIZE, 1j * kick) * cat


problem = bp.Problem(bayes_qutip.family(displaced), stats.uniform(0, 0.5))
print(bp.optimum(problem))
print(bayes_qutip.reference(problem))

# %% [markdown]
# A basis can be polynomials, number states or any Hermitian `Qobj`s. Parity sees the cat's
# fringes, which the quadratures' first moments hardly do.

# %%
parity = qutip.Qobj(np.diag((-1.0) ** np.arange(SIZE)))
for name, basis in [
    ("linear", bp.basis.polynomial(1)),
    ("parity", [parity]),
    ("counts", bp.basis.counting(10)),
]:
    print(f"{name:7} {bp.project(problem, basis).relative_loss:.1%} above the optimum")

strategy = bp.evaluate(problem, bp.Homodyne(np.pi / 2))
print(strategy)

# %% [markdown]
# The optimal measurement goes back to QuTiP as operators, each with the sample that it stands
# for.

# %%
best = bp.optimum(problem).strategy()
operators, samples = bayes_qutip.to_measurement(best)
_, chances = measurement_statistics(displaced(0.4), operators)
print(f"Mean estimate when the kick is 0.4: {np.dot(chances, best.estimate(samples)):.3f}")
print(bayes_qutip.to_operator(bp.optimum(problem)).dims)

# %% [markdown]
# States that are Gaussian can drop their cutoff.

# %%
gaussian = bayes_qutip.gaussian_family(lambda phase: qutip.coherent(20, np.exp(1j * phase)))
print(bp.optimum(bp.Problem(gaussian, stats.norm(0, 0.5))))
