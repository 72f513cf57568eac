# %% [markdown]
"""
# Closed forms

A prior from `sympy.stats` names the unknown parameter. The program's other free parameters
stay symbolic.
"""

# %%
import sympy
from sympy.stats import Normal, Uniform

import bayes_plugin as bp
import bayes_sf

import strawberryfields as sf

mu, sigma = sympy.Symbol("mu"), sympy.Symbol("sigma", positive=True)


def probe(gate):
    program = sf.Program(1)
    with program.context as q:
        sf.ops.Coherent(program.params("alpha")) | q[0]
        gate(program.params("theta")) | q[0]
    return program


print(bayes_sf.closed_form(probe(sf.ops.Rgate), Normal("theta", mu, sigma), bp.basis.polynomial(1)))

# %% [markdown]
# Transmission, with a flat prior, by homodyne detection and by the full quadratic basis.

# %%
flat = Uniform("theta", 0, 1)
for basis in (bp.basis.homodyne(1), bp.basis.polynomial(2)):
    msl = bayes_sf.closed_form(probe(sf.ops.LossChannel), flat, basis).msl
    print(f"{basis}: {msl} = {float(msl.subs('alpha', 2)):.6f} at alpha = 2")

# %% [markdown]
# Symbolic moments need no program. These are the squeezing results of Gandar and Rubio,
# arXiv:2605.16978, at their hbar = 1.

# %%
theta, v_qq, v_pp, v_qp = sympy.symbols("theta V_qq V_pp V_qp")
cov = [[v_qq * sympy.exp(-2 * theta), v_qp], [v_qp, v_pp * sympy.exp(2 * theta)]]
for basis in (bp.basis.homodyne(2), bp.basis.polynomial(2)):
    print(bp.closed_form([0, 0], cov, Normal("theta", mu, sigma), basis, hbar=1).msl)
