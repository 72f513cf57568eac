"""Run pytest with the plainest arithmetic that this processor has, which rounds differently."""

import os
import platform
import subprocess
import sys
import tempfile

from numpy._core._multiarray_umath import __cpu_dispatch__

if __name__ == "__main__":
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    with tempfile.TemporaryDirectory() as cache:
        plain = {
            "OPENBLAS_CORETYPE": "Sandybridge" if is_x86 else "ARMV8",
            "NPY_DISABLE_CPU_FEATURES": " ".join(__cpu_dispatch__),
            "NUMBA_CPU_NAME": "generic",
            "NUMBA_CACHE_DIR": cache,
        }
        command = [sys.executable, "-m", "pytest", *sys.argv[1:]]
        sys.exit(subprocess.run(command, env=os.environ | plain).returncode)
