"""`solve` on ideal hardware; release 0.1.0, if the clone has its commit."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from timing import Row

HERE = Path(__file__).parent
RELEASE = "d93bdac"


class Solver:
    """A process that holds one version of the library, and solves the problems that it is sent."""

    def __init__(self, root):
        paths = os.pathsep.join(map(str, [root, root / "adapters"]))
        self.process = subprocess.Popen(
            [sys.executable, __file__],
            env=os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.names = json.loads(self.process.stdout.readline())

    def __call__(self, name):
        print(name, file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


def serve():
    import bayes_plugin as bp
    from problems import SEARCHED

    for name in ("phase, coherent", "Mach-Zehnder"):  # compile first
        bp.solve(SEARCHED[name](), hardware=bp.Hardware(detectors="counting", max_photons=2))
    print(json.dumps(list(SEARCHED)), flush=True)
    for line in sys.stdin:
        problem, start = SEARCHED[line.strip()](), time.perf_counter()
        msl = bp.solve(problem).msl
        print(json.dumps([time.perf_counter() - start, msl]), flush=True)


def run():
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.tar")
        if not subprocess.run(
            ["git", "archive", "-o", archive, RELEASE], cwd=HERE.parent
        ).returncode:
            with tarfile.open(archive) as files:
                files.extractall(folder, filter="data")
        ours = Solver(HERE.parent)
        released = Solver(Path(folder)) if Path(folder, "bayes_plugin").exists() else None
        for name in ours.names:
            seconds, msl = ours(name)
            baseline, before = released(name) if released else (None, msl)
            yield Row(name, seconds, baseline, f"loss {msl:.6g}, {msl / before - 1:+.2%}")
        for solver in filter(None, [ours, released]):
            solver.process.communicate()


if __name__ == "__main__":
    serve()
