"""Starts one step of action.yml with the code of this checkout, never that of the workspace."""

import sys
from pathlib import Path

if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("::error title=hubscan::The input python must name Python 3.11 or later.")
    sys.path[0] = str(Path(__file__).resolve().parents[2])
    from hubscan.action.steps import run

    sys.exit(run(sys.argv[1]))
