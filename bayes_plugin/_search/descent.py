"""Gradient descent by the BFGS method, from many starts at once.

SciPy's version takes one start at a time. Here a whole batch costs little more than one start.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._arrays import TINY, Array, apply, transposed
from . import settings

# Takes points and the index of each one's start. Gives the losses and their gradients.
Objective: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


def descend(
    objective: Objective, origin: Array, steps: int, tolerance: Callable[[float], float]
) -> tuple[Array, Array]:
    """The final losses and points. `tolerance(loss)` is the smallest gain that is worth a step."""
    x, active = origin.copy(), np.arange(len(origin))
    losses, slopes = objective(x, active)
    first = settings.DESCENT.first_step / (np.linalg.norm(slopes, axis=1) + TINY**0.25)
    inverse_hessians = first[:, None, None] * np.eye(x.shape[1])
    shares, idle = np.ones(len(x)), np.zeros(len(x), int)
    for _ in range(steps if x.shape[1] else 0):
        slope, loss = slopes[active], losses[active]
        step = -apply(inverse_hessians[active], slope)
        longest = settings.DESCENT.longest_step * np.sqrt(1 + np.abs(x[active]))
        step *= (shares[active] / np.maximum((np.abs(step) / longest).max(axis=1), 1))[:, None]
        predicted = (step * slope).sum(axis=1)
        new_loss, new_slope = objective(x[active] + step, active)
        gained = loss - new_loss
        taken = gained > -settings.DESCENT.sufficient_decrease * predicted
        # If a step did not lower the loss, try the minimum of the parabola through it.
        bottom = np.nan_to_num(predicted / np.minimum(2 * (gained + predicted), -TINY)).clip(
            0.1, 0.5
        )
        shares[active] = np.where(taken, 1, shares[active] * bottom)
        moved = active[taken]
        inverse_hessians[moved] = _updated(
            inverse_hessians[moved], step[taken], slope[taken], new_slope[taken]
        )
        x[moved] += step[taken]
        losses[moved], slopes[moved] = new_loss[taken], new_slope[taken]
        idle[active] = (idle[active] + 1) * (-predicted < tolerance(losses.min()))
        active = active[idle[active] < 3]
        if not len(active):
            break
    return losses, x


def polished(objective: Objective, start: Array) -> Array:
    """Newton's method from one point (1, n) near a minimum.

    A long descent amplifies rounding, so it stops at different points on different machines. This
    goes on to the minimum itself. It does not move along directions in which the loss is flat.
    """
    x, size, step = start, start.shape[1], settings.DESCENT.hessian_step
    for _ in range(settings.DESCENT.newton_steps):
        nearby = np.vstack([x, x + step * np.eye(size)])
        losses, slopes = objective(nearby, np.zeros(size + 1, int))
        if not np.isfinite(slopes).all():
            break
        hessian = (slopes[1:] - slopes[0]) / step
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        curved = curvatures > settings.DESCENT.flat * curvatures[-1]
        move = -axes[:, curved] @ (slopes[0] @ axes[:, curved] / curvatures[curved])
        if not objective(x + move, np.zeros(1, int))[0][0] <= losses[0]:
            break
        x = x + move
        if np.abs(move).max() < 10 * step:
            break
    return x


def _updated(inverse: Array, step: Array, before: Array, after: Array) -> Array:
    change = after - before
    curvature, fall = (step * change).sum(axis=1), -(step * before).sum(axis=1)
    image = apply(inverse, change)
    bend = (change * image).sum(axis=1)
    # If the slope is still steep, the step was too short. Lengthen it in all directions.
    steep = curvature < (1 - settings.DESCENT.steep) * fall
    rho = np.where(steep, 0, 1 / np.maximum(curvature, TINY))
    growth = np.where(steep, 3, (curvature / np.maximum(bend, TINY)).clip(1, 3))
    image, bend = image * growth[:, None], bend * growth
    half = rho[:, None] * ((1 + rho * bend)[:, None] * step / 2 - image)
    outer = half[:, :, None] * step[:, None]
    return np.asarray(growth[:, None, None] * inverse + outer + transposed(outer))
