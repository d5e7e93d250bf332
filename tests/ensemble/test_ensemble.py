import os
import pty
import re
import shlex
import shutil
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from launch import (
    RANK_SCRIPTS,
    ROOT,
    TIMEOUT,
    kill,
    options_file,
    python,
    rank_processes,
    refused,
    run,
    run_arguments,
    started,
    wait_for,
)
from oracle import Oracle, assert_matches_oracle

from slepc_mbl import analyze, load
from slepc_mbl.ensemble import progress

pytestmark = pytest.mark.petsc
FAST = options_file("fast.opts")
ENDLESS = f"{FAST} -mbl_L 8 -eps_nev 5 -mbl_output a.h5 -mbl_samples 200000"


def finished(path="a.h5"):
    return len(load(path)) if os.path.exists(path) else 0


def assert_all_right(samples, nev):
    for sample in samples:
        assert_matches_oracle(sample, Oracle(sample.fields), nev, sample.epsilon)


@pytest.mark.slow
def test_any_grouping_of_ranks_gives_the_same_ensemble():
    grid = f"{FAST} -mbl_L 7,12 -mbl_h 1,4 -mbl_epsilon 0.3,0.5 -mbl_samples 2 -eps_nev 6"
    run(f"{grid} -mbl_output 1.h5")
    reference = load("1.h5")
    assert len(reference) == 16
    assert_all_right(reference[::5], 6)
    for ranks, extra in ((3, ""), (4, "-mbl_ranks_per_sample 2")):
        run(f"{grid} {extra} -mbl_output {ranks}.h5 -mbl_save_vectors -mbl_observables all", ranks)
        for sample, expected in zip(load(f"{ranks}.h5"), reference, strict=True):
            assert sample.fields.tolist() == expected.fields.tolist()
            np.testing.assert_allclose(sample.energies, expected.energies, rtol=0, atol=1e-10)
            np.testing.assert_allclose(sample.twist, expected.twist, rtol=0, atol=1e-7)
            middle = sample.observables["entropy_profile"][:, sample.L // 2 - 1]
            np.testing.assert_allclose(middle, expected.entropy, rtol=0, atol=1e-7)
            oracle = Oracle(sample.fields)
            assert sample.basis.tolist() == oracle.states.tolist()
            errors = oracle.sparse @ sample.vectors.T - sample.energies * sample.vectors.T
            np.testing.assert_allclose(np.linalg.norm(errors, axis=0), sample.residuals, atol=1e-13)
            np.testing.assert_allclose(sample.vectors @ sample.vectors.T, np.eye(6), atol=1e-10)


def test_run_ends_when_only_some_ranks_have_iterated():
    run(f"{FAST} -mbl_L 4,12 -eps_nev 3 -mbl_ranks_per_sample 1 -mbl_output a.h5", ranks=3)
    assert [sample.method for sample in load("a.h5")] == ["dense", "chebyshev"]


def test_first_rank_only_writes_in_a_large_job():
    options = f"{FAST} -mbl_L 6,8 -eps_nev 5 -mbl_samples 70 -eps_tool 1 -mbl_output a.h5"
    output = python([RANK_SCRIPTS / "large_job.py", *shlex.split(options)], ranks=3)
    assert output.count("was not used") == 1 and finished() == 140
    assert_all_right(load("a.h5")[::20], 5)


def test_reproduce_stops_with_the_job():
    Path("launcher").write_text('#!/bin/sh\necho "$@" >> launches\nexit 1\n')
    Path("launcher").chmod(0o755)
    shutil.copy(ROOT / "run/reproduce", "reproduce")
    Path("environment.sh").write_text("root=.")  # the real one would install
    command, env = ["./reproduce", "reduced", "out"], os.environ | {"LAUNCH": "./launcher"}
    ended = subprocess.run(command, env=env, capture_output=True, text=True, timeout=TIMEOUT)
    assert ended.returncode == 1 and "stopped" in ended.stderr
    (launch,) = Path("launches").read_text().splitlines()
    assert "-mbl_allow_failures" in launch


def test_fields_file_with_more_ranks_than_samples():
    Path("fields.csv").write_text("h1;h2;h3;h4\n0,5;-1;2;0\n1;0;-3;0,25\n")
    run("-mbl_fields_file fields.csv -mbl_output a.h5", ranks=3)
    assert [s.fields.tolist() for s in load("a.h5")] == [[0.5, -1, 2, 0], [1, 0, -3, 0.25]]
    assert_all_right(load("a.h5"), 50)


@pytest.mark.slow
def test_kill_then_resume_on_other_rank_counts():
    kept = []
    for ranks in (3, 1):
        with started(run_arguments(ENDLESS), ranks) as job:
            wait_for(lambda: finished() > len(kept) + 20)  # noqa: B023
            if ranks == 1:
                refused(ENDLESS, "Another job", "a.h5")
                assert analyze.main(["a.h5"]) == 0
            kill(job)
        now = {(sample.index, sample.seconds) for sample in load("a.h5")}
        assert now > set(kept)  # so none was lost or redone
        kept = now
    count = max(kept)[0] + 10
    output = run(f"{ENDLESS} -mbl_samples {count}", ranks=2)
    assert "already there" in output
    assert [sample.index for sample in load("a.h5")] == list(range(count))
    assert_all_right(load("a.h5")[-15:], 5)
    assert f"{count:,} of {count:,} samples" in run(f"{ENDLESS} -mbl_samples {count}")


def heed_hangups():
    """The suite itself may be running under nohup."""
    signal.signal(signal.SIGHUP, signal.SIG_DFL)


def last_words(job):
    output = "".join(job.communicate(timeout=TIMEOUT))
    assert job.returncode != 0 and "Traceback" not in output and "PETSC ERROR" not in output
    assert_all_right(load("a.h5")[-3:], 5)
    return [line for line in output.splitlines() if "Stopped by" in line]


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT", "SIGHUP"])
def test_signal_stops_cleanly(name):
    with started(run_arguments(f"{ENDLESS} -mbl_solver sinvert"), preexec_fn=heed_hangups) as job:
        wait_for(lambda: finished() > 3)
        job.send_signal(signal.Signals[name])
        (message,) = last_words(job)
    assert name in message and "to resume" in message and os.listdir() == ["a.h5"]


@pytest.mark.parametrize("order", [(2, 1, 0), (1,)])
@pytest.mark.slow
def test_signal_that_reaches_other_ranks_first(order):
    with started(run_arguments(f"{ENDLESS} -mbl_ranks_per_sample 3"), 3) as job:
        wait_for(lambda: finished() > 3)
        processes = rank_processes(job)
        for rank in order:
            processes[rank].terminate()
            time.sleep(0.1)
        (message,) = last_words(job)
    assert ("to resume" in message) == (0 in order)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_signal_to_the_launcher(number):
    with started(run_arguments(ENDLESS), 3) as job:
        wait_for(lambda: finished() > 3)
        job.send_signal(number)
        (message,) = last_words(job)
    assert re.search(r"Stopped by SIG(TERM|INT)\. The finished samples are in a\.h5", message)
    assert "to resume" in message and os.listdir() == ["a.h5"]


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.slow
def test_failed_samples_are_recorded_and_retried(ranks):
    grid = "-mbl_L 4,8 -eps_nev 4 -mbl_samples 2 -mbl_output a.h5"
    output = run(f"{grid} -st_ksp_max_it 5", ranks, status=1)
    assert output.count("Raise -st_ksp_max_it") == 2 and "2 sample(s) failed" in output
    if ranks == 1:
        assert "2 sample(s) failed" in run(f"{grid} -st_ksp_max_it 5 -mbl_allow_failures")
    results = load("a.h5")
    assert [sample.L for sample in results] == [4, 4]
    assert "KSP minres" in list(results.outcomes.values())[1].failed[0]
    run(grid)
    assert finished() == 4
    assert_all_right(load("a.h5"), 4)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_terminal_gets_a_bar_with_the_time_left_during_one_long_solve(ranks):
    ours, theirs = pty.openpty()
    screen = bytearray()
    os.set_blocking(ours, False)

    def shows(text):
        with suppress(BlockingIOError):
            screen.extend(os.read(ours, 4096))
        return text in screen

    with started(run_arguments(f"{FAST} -mbl_L 20"), ranks, stderr=theirs) as job:
        wait_for(lambda: shows(b" left"))
        for process in rank_processes(job).values() if ranks > 1 else [job]:
            process.send_signal(signal.SIGINT)
        wait_for(lambda: shows(b"Stopped by SIGINT"))
    assert b"\r" in screen and b"% |" in screen and b"0/1 samples" in screen


def test_batch_log_gets_occasional_plain_lines(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    shown = progress.Progress(samples=3600, cost=7200.0, terminal=None)
    for _ in range(3600):
        clock[0] += 1
        shown.finish(2.0)
        shown.show(0.0)
    lines = capsys.readouterr().err.split("\n")
    assert 10 < len(lines) < 30 and "\r" not in "".join(lines)
    assert lines[0] == "  0%  10/3600 samples, 10.0 s gone, about 59.8 min left"
