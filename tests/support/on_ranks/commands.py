"""The main job, once in each given folder, with the options in the `command` file beside it.

One launch serves them all, since starting takes longer than they do. Every rank appends what it
prints to `output`, and its exit status to `statuses`.
"""

import os
import shlex
import sys
from pathlib import Path

from slepc_mbl import run

for folder in sys.argv[1:]:
    os.chdir(folder)
    sys.argv[1:] = shlex.split(Path("../command").read_text())
    with open("../output", "a") as output, open("../statuses", "a") as statuses:
        for stream in (1, 2):
            os.dup2(output.fileno(), stream)
        statuses.write(str(run.main()))
        sys.stdout.flush()
