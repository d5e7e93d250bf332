"""A second job on one file."""

import ctypes
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
from launch import TIMEOUT, run_arguments, started, wait_for
from synthetic import made_up, open_writer, write

from slepc_mbl import load
from slepc_mbl.errors import InputError, StorageError
from slepc_mbl.storage import lock
from slepc_mbl.storage.checkpoint import CheckpointFiles

SMALL = "-mbl_L 6 -eps_nev 4 -mbl_samples 3"


@pytest.fixture(autouse=True)
def quick_beats(monkeypatch):
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.02)


def first_job(monkeypatch, elsewhere, silent=False):
    with monkeypatch.context() as patch:
        if elsewhere:
            patch.setattr(lock, "_where", lambda: "another-node")
        if silent:
            patch.setattr(lock.JobLock, "_beat", lambda *_: None)
            monkeypatch.setattr(lock, "_SILENT_SECONDS", 0.1)
        writer, campaign = open_writer("a.h5", SMALL)
    point = campaign.points[0]
    return writer, lambda index: writer.write_sample(point, index, made_up(campaign, point, index))


@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_live_job_keeps_a_second_out(monkeypatch, elsewhere):
    writer, finish = first_job(monkeypatch, elsewhere)
    finish(0)
    with pytest.raises(InputError, match=f"Another job .process {os.getpid()}"):
        write("a.h5", f"{SMALL} -mbl_samples 5")
    finish(1)
    writer.close()
    assert len(load("a.h5")) == 2 and os.listdir() == ["a.h5"]


@pytest.mark.parametrize("finished_before", [0, 1])
def test_a_job_that_was_taken_for_dead_stops_and_harms_nothing(monkeypatch, finished_before):
    writer, finish = first_job(monkeypatch, elsewhere=True, silent=True)
    for index in range(finished_before):
        finish(index)
    write("a.h5", f"{SMALL} -mbl_samples 5", lambda *_: {"S": 7.0})
    before = Path("a.h5").read_bytes()
    with pytest.raises(StorageError, match="taken over"):
        writer.close()
    assert Path("a.h5").read_bytes() == before
    assert [s.entropy[0] for s in load("a.h5")] == ([1] * finished_before + [7] * 5)[:5]


def test_a_job_that_was_taken_for_dead_commits_nothing(monkeypatch):
    writer, finish = first_job(monkeypatch, elsewhere=True, silent=True)
    second, _ = open_writer("a.h5", SMALL)
    with pytest.raises(StorageError, match="taken over"):
        finish(0)
    with pytest.raises(StorageError):
        writer.close()
    assert len(load("a.h5")) == 0 and Path(".a.h5.lock").exists()
    second.close()


def test_a_lock_that_names_no_holder_is_taken_over_once_it_is_silent(monkeypatch):
    monkeypatch.setattr(lock, "_SILENT_SECONDS", 0.1)
    Path(".a.h5.lock").write_text("process 1 on somewhere")
    assert len(load(write("a.h5", SMALL))) == 3


def test_the_heart_beats_during_a_call_that_holds_the_interpreter(monkeypatch):
    writer, _ = first_job(monkeypatch, elsewhere=True)
    time.sleep(0.1)
    holding, content = ctypes.PyDLL(None), ctypes.create_string_buffer(24)
    with open(".a.h5.lock", "rb") as stream:
        descriptor, second = stream.fileno(), ctypes.byref(content, 12)
        holding.pread(descriptor, content, 12, 0)
        holding.usleep(1_000_000)
        holding.pread(descriptor, second, 12, 0)
    writer.close()
    # A thread in Python could slip in one beat on either side of the call.
    assert int(content.raw[12:]) - int(content.raw[:12]) > 2


@pytest.mark.parametrize("neighbour", ["a.h5.new", "a.h5.new2", "a.h5.new-0123abcd"])
def test_jobs_on_files_with_like_names_leave_each_other_alone(neighbour):
    writer, _ = open_writer(neighbour, SMALL)
    write("a.h5", SMALL)
    writer.commit()
    assert Path(f".{neighbour}.lock").exists()
    writer.close()


def test_a_copy_of_a_live_jobs_folder_is_not_locked():
    Path("first").mkdir()
    writer, _ = open_writer("first/a.h5", SMALL)
    shutil.copytree("first", "copy")
    assert len(load(write("copy/a.h5", SMALL))) == 3
    writer.close()


def test_a_job_goes_on_in_a_renamed_folder():
    Path("first").mkdir()
    options = "-mbl_L 12 -mbl_samples 30 -mbl_solver chebyshev -mbl_checkpoint_minutes 0.0003"
    with started(run_arguments(f"{options} -mbl_output first/a.h5")) as job:
        wait_for(Path("first/a.h5").exists)
        time.sleep(0.3)
        os.rename("first", "second")
        output = "".join(job.communicate(timeout=TIMEOUT))
    assert job.returncode == 0 and "not saved" not in output, output
    assert len(load("second/a.h5")) == 30 and os.listdir("second") == ["a.h5"]


@pytest.mark.parametrize("ousted_at", range(3))
def test_an_ousted_job_leaves_the_checkpoints_alone(monkeypatch, ousted_at):
    writer, _ = first_job(monkeypatch, elsewhere=True, silent=True)
    files = CheckpointFiles(
        writer.path, "x", confirm_lock=lambda: writer.claim.confirm(writer.path)
    )
    theirs, holders = CheckpointFiles(writer.path, "x"), []

    def vectors():
        for number in range(3):
            if number == ousted_at:
                holders.append(open_writer("a.h5", SMALL)[0])
                theirs.write({}, {"by": "holder"}, iter(np.ones((2, 2000))), iter([]), 2000)
            yield np.zeros(2000)

    for touch in (
        lambda: files.write({}, {}, vectors(), iter([]), 2000),
        files.remove,
        writer.close,
    ):
        with pytest.raises(StorageError, match="taken over"):
            touch()
    assert theirs.read({}, 2000) == ({"by": "holder"}, 2, 0)
    holders[0].close()
