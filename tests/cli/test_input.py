"""Every kind of input, good and bad, through the main job on 1 and on 3 ranks."""

import os
import re
from pathlib import Path

import h5py
import pytest
from launch import on_ranks
from synthetic import write
from user_input import BAD_OPTIONS, BAD_OPTIONS_FILES, BAD_TABLES, SAVED_AS, TABLE, TABLE_FORMS

from slepc_mbl import analyze, load

SMALL = "-mbl_L 6 -eps_nev 4"
one_and_three = pytest.mark.parametrize("ranks", [1, 3])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def run_each(ranks, cases, status):
    """A case is its options, and its files by name. Yields each one's folder and output."""
    folders = [Path(f"{number}/work").absolute() for number in range(len(cases))]
    for folder, (options, files) in zip(folders, cases, strict=True):
        folder.mkdir(parents=True)
        folder.with_name("command").write_text(options)
        for name, data in files.items():
            (folder / name).write_bytes(data)
    on_ranks("commands.py", ranks, *folders)
    for folder, (options, _) in zip(folders, cases, strict=True):
        output = folder.with_name("output").read_text()
        assert folder.with_name("statuses").read_text() == str(status) * ranks, (options, output)
        yield folder, output


def assert_each_refused(ranks, cases):
    """One line in all, which matches the case's pattern; and no file is made or changed."""
    outcomes = run_each(ranks, [(options, files) for options, files, _ in cases], status=2)
    for (options, files, pattern), (folder, output) in zip(cases, outcomes, strict=True):
        assert re.fullmatch(f"Error: .*({pattern}).*\n", output), (options, files, output)
        assert contents(folder) == files, options


@one_and_three
def test_bad_options_and_text_files(ranks):
    os.mkfifo("pipe")
    cases = [(options, {}, pattern) for options, pattern in BAD_OPTIONS]
    cases += [("-mbl_output ../../pipe", {}, "a device or a pipe")]
    for options, name, texts in (
        ("-options_file a.opts", "a.opts", BAD_OPTIONS_FILES),
        ("-mbl_fields_file a.txt", "a.txt", BAD_TABLES),
    ):
        cases += [(options, {name: text.encode()}, pattern) for text, pattern in texts]
    assert_each_refused(ranks, cases)


@one_and_three
def test_files_read_the_same_however_they_are_saved(ranks):
    options, fields = "-mbl_delta -0.5\n-mbl_sz -5e-1\n", "0.5 -1.25 1e-3\n-2 0.05 3.5\n"
    saved = [{"a.opts": save(options), "a.txt": save(fields)} for save in SAVED_AS.values()]
    saved += [{"a.opts": options.encode(), "a.txt": form.encode()} for form in TABLE_FORMS]
    command = "-options_file a.opts -mbl_fields_file a.txt -mbl_output a.h5"
    for folder, output in run_each(ranks, [(command, files) for files in saved], status=0):
        assert output.count("Read 2 sample(s) of L = 3 from a.txt") == 1
        results = load(folder / "a.h5")
        assert [sample.fields.tolist() for sample in results] == TABLE, contents(folder)["a.txt"]
        assert (results.physics.delta, results.physics.sz) == (-0.5, -0.5)


def unusable_files():
    """Their bytes, and what is wrong with each."""
    ours = Path(write("ours.h5", SMALL)).read_bytes()
    with h5py.File("ours.h5", "a") as newer, h5py.File("foreign.h5", "w") as foreign:
        newer.attrs["format_version"], foreign["data"] = 99, 1
    return [
        (b"", "is empty"),
        (b"my thesis", "not a slepc_mbl results file"),
        (Path("foreign.h5").read_bytes(), "not a slepc_mbl results file"),
        (ours[:5000], "is truncated"),
        (Path("ours.h5").read_bytes(), "newer format 99.*Upgrade"),
        *((ours.replace(part, bytes(4)), "damaged") for part in (b"GCOL", b"SNOD", b"TREE")),
    ]


@one_and_three
def test_unusable_results_file_is_explained_and_left_untouched(ranks):
    command = f"{SMALL} -mbl_output a.h5"
    cases = [(command, {"a.h5": data}, pattern) for data, pattern in unusable_files()]
    other = {"a.h5": Path(write("other.h5", f"{SMALL} -mbl_delta 2")).read_bytes()}
    assert_each_refused(ranks, [*cases, (command, other, "-mbl_delta is 2.0 there")])


def test_analysis_explains_an_unusable_file(capsys):
    for data, pattern in unusable_files():
        Path("a.h5").write_bytes(data)
        assert analyze.main(["a.h5"]) == 2
        assert re.fullmatch(f"Error: a.h5 .*{pattern}.*\n", capsys.readouterr().err)
