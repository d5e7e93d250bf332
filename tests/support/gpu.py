"""For scripts that run on a real GPU if REAL_GPU is set, and else on the stand-in for CuPy.

Import it before anything else of ours. As a script, it is `python -m slepc_mbl.run` on that GPU.
"""

import os
import runpy
import sys
from pathlib import Path

from slepc_mbl.machine import gpus

STAND_IN, IS_REAL = Path(__file__).with_name("stand_in"), bool(os.environ.get("REAL_GPU"))
if not IS_REAL:
    sys.path.insert(0, str(STAND_IN))
    gpus.count_gpus = lambda: int(os.environ.get("STAND_IN_GPUS", 4))

if __name__ == "__main__":
    runpy.run_module("slepc_mbl.run", run_name="__main__")
