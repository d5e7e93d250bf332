"""One sample's planned bytes, and its real peak above start-up."""

import re
import sys
from pathlib import Path

from mpi4py import MPI

from slepc_mbl.backends.cpu import CPU
from slepc_mbl.options.settings import settings_from
from slepc_mbl.options.sources import gather_options
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.solvers.checkpoints import Checkpoints
from slepc_mbl.tasks.eigenpairs import EigenpairTask


def resident(name):
    return 1024 * int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


settings, world = settings_from(gather_options(sys.argv[1:], {})), MPI.COMM_WORLD
task, campaign = EigenpairTask(settings.request), settings.campaign
chain = campaign.model(campaign.points[0], 0)
before = resident("VmRSS")
task.run(chain, CPU, world, Meter(), Checkpoints())
peak = world.reduce(resident("VmHWM") - before, MPI.MAX)
if world.rank == 0:
    print(task.memory(chain, world.size).host, peak)
