"""Kill a growing ensemble again and again, and see that no finished sample is lost or changed.

The suite makes a few kills. For all of them: run/sweep soak 200 [SEED]
"""

import os
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from launch import TIMEOUT, kill, options_file, run, run_arguments, started
from oracle import Oracle, assert_nearest_levels

from slepc_mbl import load

OPTIONS = f"{options_file('fast.opts')} -mbl_L 12 -eps_nev 6 -mbl_save_vectors -mbl_output a.h5"
OPTIONS += " -mbl_checkpoint_minutes 0.0002"
# What the kill waits for, and the longest random delay after that, in seconds.
MOMENTS = {
    "extension": (".a.h5.new*", 0.02),
    "checkpoint": ("a.h5.checkpoints/*.draft", 0.002),
    "any time": (".a.h5.lock", 2.0),
}


def finished():
    """Reading checks each sample's checksum too."""
    samples = load("a.h5") if os.path.exists("a.h5") else []
    return {
        sample.index: (sample.seconds, sample.energies.tobytes(), hash(sample.vectors.tobytes()))
        for sample in samples
    }


def stamps(pattern):
    found = set()
    for path in Path().glob(pattern):
        try:
            found.add((path, path.stat().st_mtime_ns))
        except FileNotFoundError:
            continue
    return found


def kill_once(options, ranks, moment, random):
    """Returns what the job was doing, as far as the files that it left can tell."""
    pattern, longest = MOMENTS[moment]
    before = {name: stamps(each) for name, (each, _) in MOMENTS.items()}
    deadline = time.monotonic() + TIMEOUT
    with started(run_arguments(options), ranks) as job:
        while not stamps(pattern) - before[moment]:
            assert job.poll() is None and time.monotonic() < deadline, job.communicate()
            time.sleep(0.0005)
        time.sleep(random.uniform(0, longest))
        assert job.poll() is None, job.communicate()
        kill(job)
    left = (name for name, (each, _) in MOMENTS.items() if stamps(each) - before[name])
    return next(left, "any time")


def soak(kills, seed=0):
    random, kept, moments = np.random.default_rng(seed), {}, Counter()
    for number in range(kills):
        samples = len(kept) + 150 + number  # so every run extends the file
        ranks = 2 if number % 5 == 2 else 1
        moment = list(MOMENTS)[-1 - number % len(MOMENTS)]
        moments[kill_once(f"{OPTIONS} -mbl_samples {samples}", ranks, moment, random)] += 1
        now = finished()
        assert kept.items() <= now.items(), f"kill {number} lost or changed a sample"
        kept = now
    run(f"{OPTIONS} -mbl_samples {max(kept, default=0) + 3}")
    assert kept.items() <= finished().items() and len(finished()) > len(kept)
    for sample in load("a.h5")[:: 1 + len(kept) // 10]:
        assert_nearest_levels(sample.energies, Oracle(sample.fields).levels(), sample.target, 6)
    print(f"{kills} kills, {dict(moments)}: all {len(kept)} finished samples were kept")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        soak(*map(int, sys.argv[1:]))
