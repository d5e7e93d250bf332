"""A second job on one file, where flock excludes nobody."""

import fcntl
import os
from pathlib import Path

import pytest
from synthetic import made_up, open_writer, write

from slepc_mbl import load
from slepc_mbl.errors import InputError, StorageError
from slepc_mbl.storage import lock

SMALL = "-mbl_L 6 -eps_nev 4 -mbl_samples 3"


@pytest.fixture(autouse=True)
def local_locks(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.02)


def first_job(monkeypatch, elsewhere, silent=False):
    with monkeypatch.context() as patch:
        if elsewhere:
            patch.setattr(lock, "_where", lambda: "another-node")
        if silent:
            patch.setattr(lock.JobLock, "_beat", lambda _self: None)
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


def test_a_lock_that_the_first_release_left_is_taken_over():
    Path(".a.h5.lock").write_text("process 1 on somewhere")
    assert len(load(write("a.h5", SMALL))) == 3
