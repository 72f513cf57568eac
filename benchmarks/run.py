"""Print every benchmark, or the named ones, as a Markdown table."""

import importlib
import sys

from timing import HEADER

if __name__ == "__main__":
    print(HEADER)
    for name in sys.argv[1:] or ["figure", "engines", "sizes", "interactive", "scaling"]:
        for row in importlib.import_module(name).run():
            print(row, flush=True)
