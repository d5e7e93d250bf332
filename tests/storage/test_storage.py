import errno
import json
import os
import shutil
import zlib
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from launch import ROOT, run, slow
from oracle import CircuitOracle, Oracle, assert_matches_oracle
from synthetic import made_up, open_writer, write

from slepc_mbl import analyze, load
from slepc_mbl.errors import InputError, StorageError
from slepc_mbl.storage import reader

SMALL = "-mbl_L 6 -eps_nev 4 -mbl_samples 3"
GROUP = "points/L=6,h=3.0,epsilon=0.5"


@pytest.mark.parametrize("version", [1, 2])
def test_every_format_opens_whole(version):
    path = ROOT / "tests" / "data" / f"format-{version}.h5"
    samples = load(path)
    assert [(s.L, s.h, s.index) for s in samples] == [(6, 2.0, 0), (6, 2.0, 1)]
    for sample in samples:
        oracle = Oracle(sample.fields)
        assert_matches_oracle(sample, oracle, 4)
        assert sample.basis.tolist() == oracle.states.tolist()
        np.testing.assert_allclose(
            sample.vectors @ oracle.matrix(), sample.energies[:, None] * sample.vectors, atol=1e-12
        )
        assert len(sample.observables) == {1: 5, 2: 9}[version] and sample.scheme == ""
        np.testing.assert_allclose(sample.observables["entropy_profile"][:, 2], sample.entropy)
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == version and "spin-1/2" in file.attrs["conventions"]
        assert json.loads(file["runs/options"][0])["eps_tol"] == "1e-9"
        assert {"petsc", "slepc", "numpy"} <= json.loads(file["runs/versions"][0]).keys()


def test_format_1_resumes_and_extends():
    shutil.copy(ROOT / "tests" / "data" / "format-1.h5", "a.h5")
    before = list(load("a.h5"))
    options = "-mbl_L 6 -mbl_h 2 -eps_nev 4 -mbl_observables all -mbl_save_vectors -mbl_output a.h5"
    output = run(f"{options} -mbl_samples 2")
    assert "2 of 2 samples are already there" in output and "begun with fewer extras" in output
    run(f"{options} -mbl_samples 2 -mbl_L 6,12 -mbl_solver chebyshev")
    after = list(load("a.h5"))
    assert [sample.scheme for sample in after] == [""] * 2 + ["chebyshev, double"] * 2
    for old, new in zip(before, after, strict=False):
        np.testing.assert_equal(vars(new), vars(old))


def test_only_finished_samples_are_results():
    write("a.h5", SMALL, lambda _, index: [{}, "it stalled", None][index])
    results = load("a.h5")
    assert [sample.index for sample in results] == [0] and len(results) == 1
    with h5py.File("a.h5") as file:
        assert file[GROUP]["status"][:].tolist() == [1, 2, 0]
        assert file[GROUP]["failure"][1] == b"it stalled"
        assert np.isnan(file[GROUP]["energies"][1:]).all()
    write("a.h5", SMALL)
    results = load("a.h5")
    assert [sample.energies[0] for sample in results] == [0, 1, 2]
    assert results[-1].index == 2 and [sample.index for sample in results[1:]] == [1, 2]
    with pytest.raises(IndexError):
        results[3]


def test_any_slice_is_that_of_the_list_and_opens_the_file_once_a_point(monkeypatch):
    results = load(write("a.h5", f"{SMALL} -mbl_h 1:4:1", lambda p, i: None if p.h == 2 else {}))
    names, opened, reading = [(s.h, s.index) for s in results], [], reader._reading
    monkeypatch.setattr(reader, "_reading", lambda path: opened.append(path) or reading(path))
    for part in np.s_[:, ::-1, 2:7, -1:0:-4, 5:5, 3:4, 1:99:2]:
        opened.clear()
        assert [(sample.h, sample.index) for sample in results[part]] == names[part]
        assert len(opened) <= 3


def test_extending_keeps_results_and_what_users_added():
    write("real.h5", SMALL, lambda *_: {"S": 7.0})
    Path("a.h5").symlink_to("real.h5")
    with h5py.File("a.h5", "a") as file:
        file["notes"], file[GROUP].attrs["mine"], file[GROUP]["fit"] = "text", 1, [1, 2]
        values = file[GROUP].pop("entropy")[:]
        file[GROUP].create_dataset("entropy", data=values, compression="gzip")  # as h5repack does
    write("a.h5", f"{SMALL} -mbl_samples 4 -mbl_h 3,1")
    found = [(sample.h, sample.entropy[0]) for sample in load("real.h5")]
    assert found == [(1, 1)] * 4 + [(3, 7)] * 3 + [(3, 1)]
    with h5py.File("a.h5") as file:
        assert file["notes"][()] == b"text" and file[GROUP].attrs["mine"] == 1
        assert file[GROUP]["fit"][:].tolist() == [1, 2]
    assert sorted(os.listdir()) == ["a.h5", "real.h5"]


def test_every_run_is_recorded():
    for number in range(20):
        write(
            "a.h5",
            f"{SMALL} -mbl_samples 20 -note {'x' * (100 * number + 1)}",
            lambda _, i, number=number: {} if i == number else None,
        )
    with h5py.File("a.h5") as file:
        assert file[GROUP]["run"][:].tolist() == list(range(20))
        assert [text.count(b"x") for text in file["runs/options"][:20]] == list(range(1, 2000, 100))


@pytest.mark.parametrize(
    "change",
    [
        "-mbl_delta 0.5",
        "-mbl_boundary open",
        "-mbl_sz 1",
        "-mbl_seed 1",
        "-mbl_disorder gaussian",
        "-eps_nev 5",
        "-eps_tol 1e-12",
        "-mbl_observables all",
        "-mbl_save_vectors",
    ],
)
def test_other_physics_is_refused_by_name(change):
    before = Path(write("a.h5", SMALL)).read_bytes()
    with pytest.raises(InputError, match=change.split()[0]):
        open_writer("a.h5", f"{SMALL} {change}")
    assert Path("a.h5").read_bytes() == before
    assert open_writer("a.h5", f"{SMALL} -mbl_sz 0")[0].pending.popitem()[1].size == 0


def test_other_given_fields_are_refused():
    write("a.h5", "-eps_nev 4 -mbl_fields 1,2,3,4")
    with pytest.raises(InputError, match="other fields for sample 0"):
        open_writer("a.h5", "-eps_nev 4 -mbl_fields 1,2,3,5")


def test_full_disk_is_found_before_the_solve(monkeypatch):
    before = Path(write("a.h5", SMALL)).read_bytes()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(InputError, match="Free some space"):
        open_writer("a.h5", f"{SMALL} -mbl_samples 9")
    assert Path("a.h5").read_bytes() == before and os.listdir() == ["a.h5"]


def test_failure_at_any_write_loses_no_earlier_result(monkeypatch):
    """Every prefix of the writes of an extending run, as a kill or a full disk would leave it."""
    pwrite, write_count = os.pwrite, 0
    write("start.h5", SMALL)
    while True:
        shutil.copy("start.h5", path := f"{write_count}.h5")
        allowed = iter(range(write_count))

        def failing(descriptor, data, offset, allowed=allowed):
            if next(allowed, None) is None:
                pwrite(descriptor, data[: len(data) // 2], offset)
                raise OSError(errno.ENOSPC, "No space left on device")
            return pwrite(descriptor, data, offset)

        monkeypatch.setattr(os, "pwrite", failing)
        try:
            write(path, f"{SMALL} -mbl_samples 4")
            break
        except (InputError, StorageError) as error:
            assert "No space left" in str(error)
        assert [sample.energies[-1] for sample in load(path)] == [3, 4, 5]
        write_count += 1
    assert write_count > 40 and len(load(path)) == 4


def test_file_is_readable_but_locked_while_a_job_writes():
    writer, campaign = open_writer("a.h5", SMALL)
    writer.write_sample(campaign.points[0], 1, made_up(campaign, campaign.points[0], 1))
    with h5py.File("a.h5") as file:
        assert file[GROUP]["status"][:].tolist() == [0, 1, 0]
    with pytest.raises(InputError, match=f"Another job .process {os.getpid()}"):
        open_writer("a.h5", SMALL)
    writer.close()


@pytest.mark.parametrize("locking", [None, True, False, "best-effort"])
@pytest.mark.parametrize("mode", ["r", "r+"])
def test_file_loads_while_h5py_has_it_open(mode, locking):
    write("a.h5", "-mbl_L 6 -eps_nev 4")
    with h5py.File("a.h5", mode, locking=locking):
        assert [sample.L for sample in load("a.h5")] == [6]


def zero_some_bytes(name, row):
    with h5py.File("a.h5") as file:
        dataset = file[GROUP][name]
        offset = dataset.id.get_offset() + row * dataset[0].nbytes
    with open("a.h5", "r+b") as stream:
        stream.seek(offset)
        stream.write(bytes(8))


@pytest.mark.parametrize("name", ["entropy", "checksum", slow("fields"), slow("vectors")])
def test_damage_is_reported_left_out_and_solved_anew(name, monkeypatch, capsys):
    options = f"{SMALL} -mbl_save_vectors -mbl_output a.h5"
    run(options)
    before = load("a.h5")[1]
    zero_some_bytes(name, 1)
    with pytest.raises(InputError, match=r"sample 1 of L=6.* fails its checksum"):
        list(load("a.h5"))
    assert load("a.h5")[2].index == 2
    if name != "vectors":  # which the analysis never reads
        monkeypatch.setattr(analyze, "write_figures", lambda *_: None)
        analyze.main(["a.h5"])
        output = capsys.readouterr().out
        assert output.splitlines()[1].split()[3] == "2" and "1 failed or damaged sample" in output
    if name in ("entropy", "vectors"):
        assert "1 sample(s) of L=6,h=3.0,epsilon=0.5 are damaged" in run(options)
        np.testing.assert_allclose(getattr(load("a.h5")[1], name), getattr(before, name))


def test_checksum_is_as_the_docs_state():
    write("a.h5", SMALL)
    with h5py.File("a.h5") as file:
        group = file[GROUP]
        names = sorted(set(group) - {"checksum", "failure", "run", "status", "vectors"})
        row = b"".join(group[name][1:2].tobytes() for name in names)
        assert group["checksum"][1].tolist() == [zlib.crc32(row), 0]


def test_format_4_opens_whole_and_describes_itself():
    path = ROOT / "tests/data/format-4.h5"
    assert len(load(path)) == 2
    for sample in load(path):
        oracle = CircuitOracle(4, sample.terms)
        assert_matches_oracle(sample, oracle, 4, 0.0)
        hop = oracle.elements([("+-", [0, 1], 1.0)], sample.vectors).diagonal()
        np.testing.assert_allclose(sample.observables["hop"], hop, atol=1e-13)
    with h5py.File(path) as file:
        (group,) = file["points"].values()
        assert (file.attrs["format_version"], file.attrs["task"]) == (4, "eigenpairs")
        assert all(len(each.attrs["axes"].split()) == each.ndim for each in group.values())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        slow("2", "-mbl_L 6 -mbl_h 2 -eps_nev 4 -mbl_observables all -mbl_save_vectors"),
        ("3-quenches", "-mbl_L 6 -mbl_times 0,1,30 -mbl_save_vectors"),
        (
            "4",
            "-mbl_model kicked_ising -mbl_L 4 -mbl_h 2 -eps_nev 4 -mbl_save_vectors "
            "-mbl_observables mine.py:hop,participation",
        ),
    ],
)
def test_later_formats_resume_too(name, options):
    Path("mine.py").write_text("def hop(states):\n    return states.expect([('+-', [0, 1], 1)])")
    shutil.copy(ROOT / f"tests/data/format-{name}.h5", "a.h5")
    before = [*map(vars, load("a.h5"))]
    assert "2 of 3 samples" in run(f"{options} -mbl_samples 3 -mbl_output a.h5")
    np.testing.assert_equal([*map(vars, load("a.h5"))][:-1], before)
