"""`solve` on ideal hardware. The baseline is `optimum`, which gives a bound but no circuit."""

from functools import partial

import bayes_plugin as bp
from problems import SEARCHED
from timing import Row, timed


def run():
    for name in ("phase, coherent", "Mach-Zehnder"):  # compile first
        bp.solve(SEARCHED[name](), hardware=bp.Hardware(detectors="counting", max_photons=2))
    for name, make in SEARCHED.items():
        seconds, strategy = timed(partial(bp.solve, make()), 1)
        baseline, best = timed(partial(bp.optimum, make()), 1)
        remark = f"loss {strategy.msl:.6g}, {strategy.msl / best.msl - 1:.2%} above the bound"
        yield Row(name, seconds, baseline, remark)
