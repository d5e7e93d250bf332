"""One sample's planned bytes, and its real peak above a start-up that has loaded the kernels."""

import ctypes
import re
import sys
from pathlib import Path

from mpi4py import MPI

from slepc_mbl.devices.cpu import CPU
from slepc_mbl.options.settings import settings_from
from slepc_mbl.options.sources import gather_options
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.solvers import planning
from slepc_mbl.solvers.checkpoints import Checkpoints
from slepc_mbl.tasks.eigenpairs import EigenpairTask


def resident(name):
    return 1024 * int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


settings, world = settings_from(gather_options(sys.argv[1:], {})), MPI.COMM_WORLD
task, campaign = EigenpairTask(settings.request), settings.campaign
shorter, chain = (campaign.chain(point, 0) for point in campaign.points)
task.run(shorter, CPU, world, Meter(), Checkpoints())
ctypes.CDLL(None).malloc_trim(0)
Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
before = resident("VmRSS")
task.run(chain, CPU, world, Meter(), Checkpoints())
peak = world.reduce(resident("VmHWM") - before, MPI.MAX)
if world.rank == 0:
    planned = task.memory(chain, world.size).host
    print(planned, planned - planning._COMPILER_BYTES, peak)
