import errno
import math
import os
from pathlib import Path

import numpy as np
import pytest
from forced_schemes import forced
from interruptions import NEV, one_run
from launch import (
    ROOT,
    TIMEOUT,
    on_ranks,
    options_file,
    python,
    rank_processes,
    refused,
    run,
    run_arguments,
    started,
    wait_for,
)
from leapfrog_cases import assert_close_to_oracle
from oracle import Oracle, assert_matches_oracle, assert_nearest_levels
from random_terms import random_model
from strategies import disordered, with_random_bonds

from slepc_mbl import Chain, load, solve
from slepc_mbl.cli.report import run_record
from slepc_mbl.options.settings import settings_from
from slepc_mbl.storage import checkpoint
from slepc_mbl.storage.writer import ResultsWriter
from slepc_mbl.tasks.eigenpairs import EigenpairTask

pytestmark = pytest.mark.petsc
FOLDER = Path("a.h5.checkpoints")
RING = disordered(12)


@pytest.mark.parametrize(
    ("scheme", "chain"),
    [
        *((scheme, RING) for scheme in ("chebyshev", "plain double", "relaxed extra double")),
        ("extra single", disordered(12, 1)),
        ("extra double", with_random_bonds(12, bipartite=True, extra=3)[0]),
    ],
)
def test_a_sample_goes_on_from_any_pause_and_repeats_no_work(scheme, chain):
    with forced(scheme):
        whole, _ = one_run(chain, math.inf, 1e-5)
    sample, runs = None, 0
    with forced(scheme) as tried:
        while sample is None:
            sample, runs = one_run(chain, 1 + 2 * runs, 1e-5)[0], runs + 1
    assert runs > 8 and tried == [whole.scheme]
    assert sample.matvecs == pytest.approx(whole.matvecs, rel=0.02)
    assert_close_to_oracle(sample, chain, NEV)


def test_degenerate_levels_survive_checkpoints_in_later_rounds():
    chain, sample = Chain(np.zeros(12), delta=0), None
    while sample is None:
        sample, _ = one_run(chain, 60)
    np.testing.assert_allclose(sample.energies, np.zeros(NEV), atol=1e-10)


@pytest.mark.parametrize("nev", [16, 30])
def test_each_run_brings_new_random_vectors_and_so_finds_every_copy_of_a_level(nev):
    """Free fermions have 20 levels at the centre, which takes five rounds."""
    chain, sample = Chain(np.zeros(12), "open", delta=0), None
    while sample is None:
        sample, _ = one_run(chain, 400, nev=nev)
    assert_nearest_levels(sample.energies, Oracle.of(chain).levels(), 0.0, nev)


def flip_a_bit(path, place):
    data = bytearray(path.read_bytes())
    data[place] ^= 1
    path.write_bytes(data)


def saved_late():
    while not (FOLDER / "sample.basis").exists() or not (FOLDER / "sample.basis").stat().st_size:
        assert one_run(RING, 60)[0] is None


@pytest.mark.parametrize(
    ("spoil", "phrase"),
    [
        (lambda: flip_a_bit(FOLDER / "sample.basis", 9000), "damaged"),
        (lambda: flip_a_bit(FOLDER / "sample.state", 9000), "damaged"),
        (lambda: flip_a_bit(FOLDER / "sample.state", -60), "damaged"),
        (lambda: os.truncate(FOLDER / "sample.basis", 9000), "cut short"),
        (lambda: os.truncate(FOLDER / "sample.state", 9000), "cut short"),
        (lambda: os.truncate(FOLDER / "sample.state", 0), "cut short"),
        (lambda: os.remove(FOLDER / "sample.basis"), "can't be read"),
    ],
)
def test_a_spoilt_checkpoint_is_never_used(spoil, phrase):
    saved_late()
    spoil()
    sample, (remark,) = one_run(RING, math.inf)
    assert phrase in remark and "starts afresh" in remark
    assert sample.energies.tolist() == solve(RING, NEV, solver="chebyshev").energies.tolist()


@pytest.mark.parametrize(("chain", "tol"), [(disordered(12, seed=1), 1e-9), (RING, 1e-10)])
def test_another_samples_checkpoint_is_never_used(chain, tol):
    saved_late()
    sample, (remark,) = one_run(chain, math.inf, tol)
    assert "another sample" in remark
    assert_matches_oracle(sample, Oracle.of(chain), NEV)


def test_a_command_with_an_option_forgotten_is_refused_and_keeps_the_checkpoint():
    options = {"mbl_l": "12", "mbl_solver": "chebyshev", "eps_tol": "1e-5", "mbl_output": "a.h5"}
    settings = settings_from(options | {"mbl_seed": "7"})
    campaign, (point,) = settings.campaign, settings.campaign.points
    writer = ResultsWriter(Path("a.h5"), campaign, 1e-5)
    writer.begin(run_record(settings, "cpu"))
    identity = EigenpairTask(settings.request).identity(campaign.model(point, 0))
    files = checkpoint.CheckpointFiles(writer.path, checkpoint.sample_name(point, 0))
    files.write(identity, {}, iter([]), iter([]), 924)
    writer.close()
    command = "-mbl_L 12 -mbl_solver chebyshev -mbl_output a.h5"
    refused(f"{command} -eps_tol 1e-5", "different ensemble", "-mbl_seed")
    refused(f"{command} -mbl_seed 7", "-eps_tol is 1e-05 there")
    os.remove("a.h5")
    refused(f"{command} -eps_tol 1e-5", "checkpoint of other work")
    assert files.exists()


def test_a_full_disk_costs_only_the_checkpoint(monkeypatch):
    def full(_stream):
        raise OSError(errno.ENOSPC, "No space left on device")

    saved_late()
    before = {path: path.read_bytes() for path in FOLDER.iterdir()}
    monkeypatch.setattr(checkpoint, "_sync", full)
    sample, remarks = one_run(RING, math.inf, interval=0)
    assert "goes on from" in remarks[0] and "not saved (No space left" in remarks[1]
    assert {path: path.read_bytes() for path in FOLDER.iterdir()} == before
    assert_matches_oracle(sample, Oracle.of(RING), NEV)


@pytest.mark.slow
def test_any_number_of_ranks_takes_a_checkpoint_up():
    assert "all went on" in on_ranks("changing_ranks.py", 3)


@pytest.mark.slow
def test_sigterm_saves_every_groups_sample_and_the_same_command_goes_on():
    options = f"{options_file('fast.opts')} -mbl_L 16 -mbl_samples 2 -mbl_output a.h5"
    options += " -mbl_checkpoint_minutes 0.002"
    assert "keeps a checkpoint of up to" in run(f"{options} -mbl_dry_run")
    with started(run_arguments(options), 2) as job:
        wait_for(lambda: len(list(FOLDER.glob("*.state"))) == 2)
        for process in rank_processes(job).values():
            process.terminate()
        output = "".join(job.communicate(timeout=TIMEOUT))
    assert job.returncode == 1 and output.count("Stopped by SIGTERM") == 1, output
    assert "with checkpoints beside it" in output
    refused(f"{options} -mbl_seed 7", "different ensemble")
    assert run(options).count("goes on from its checkpoint") == 2
    assert os.listdir() == ["a.h5"]
    for sample in load("a.h5"):
        straight = solve(Chain(sample.fields), solver="chebyshev")
        np.testing.assert_allclose(sample.energies, straight.energies, rtol=0, atol=1e-10)


@pytest.mark.slow
def test_soak():
    assert "6 kills" in python([ROOT / "tests/sweeps/soak.py", 6])


def test_a_model_of_terms_goes_on_from_its_checkpoints():
    (model, oracle), sample, runs = random_model(10, "all"), None, 0
    while sample is None:
        sample, runs = one_run(model, 150)[0], runs + 1
    assert runs > 2
    assert_matches_oracle(sample, oracle, NEV)
