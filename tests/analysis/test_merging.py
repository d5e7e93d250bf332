"""Each sample counts once, all have one model, and a folder holds one analysis."""

from pathlib import Path

import numpy as np
import pytest
from launch import refused, run, slow
from synthetic import write

from slepc_mbl import analyze, averages, load

SMALL = "-mbl_L 6 -eps_nev 4"
RING = "[(o, [j, (j + 1) % L], 1) for j in range(L) for o in ('xx', 'yy', 'zz')]"


def entropies(_point, index):
    return {"S": float(index)}


def given(name, rows):
    np.savetxt("fields.txt", rows)
    return write(name, "-eps_nev 4 -mbl_h 1 -mbl_fields_file fields.txt", entropies)


def test_rows_that_happen_to_be_equal_all_count():
    first, second = np.random.default_rng(0).choice([-1.0, 1.0], (2, 200, 6))
    (row,) = averages(given("a.h5", first))
    assert (row["samples"], row["S"]) == (200, 99.5)
    assert averages(["a.h5", given("b.h5", second)])["samples"] == [400]
    with pytest.warns(UserWarning, match=r"200 sample\(s\) are left out"):
        assert averages(["a.h5", given("c.h5", first)])["samples"] == [200]


def test_the_same_continuous_fields_in_two_files_count_once():
    rows = np.random.default_rng(0).normal(size=(30, 6))
    with pytest.warns(UserWarning, match=r"10 sample\(s\) are left out"):
        assert averages([given("a.h5", rows[:20]), given("b.h5", rows[10:])])["samples"] == [30]


def test_jobs_with_one_seed_are_told():
    write("a.h5", f"{SMALL} -mbl_samples 5"), write("b.h5", f"{SMALL} -mbl_samples 3")
    with pytest.warns(UserWarning, match=r"3 sample\(s\) are left out.*-mbl_seed"):
        assert averages(["a.h5", "b.h5"])["samples"] == [5]
    write("c.h5", f"{SMALL} -mbl_samples 2 -mbl_seed 1")
    assert [sample.index for sample in load(["b.h5", Path("c.h5")])] == [0, 1, 2, 0, 1]


@pytest.mark.parametrize("seed", [0, slow(1)])
def test_models_that_differ_only_in_rare_samples_are_not_pooled(seed):
    for name, strength, own_seed in (("a", 1, 0), ("b", 50, seed)):
        field = f"random.uniform(-h, h) + {strength} * (random.random() < 0.01)"
        body = f"return {RING} + [('z', [j], {field}) for j in range(L)]"
        Path("mine.py").write_text(f"def f(L, h, random):\n    {body}")
        run(f"{SMALL} -mbl_model mine.py:f -mbl_seed {own_seed} -mbl_output {name}.h5")
    with pytest.raises(ValueError, match="different models"):
        averages(["a.h5", "b.h5"])


@pytest.mark.slow
def test_a_function_for_one_length_is_known_by_its_terms():
    text = f"def f(L, h, random):\n    assert L == 6\n    return {RING} + [('z', [0], h)]"
    Path("mine.py").write_text(text)
    run(options := f"{SMALL} -mbl_model mine.py:f -mbl_output a.h5")
    Path("mine.py").write_text(text.replace("[0], h", "[1], h"))
    refused(f"{options} -mbl_h 2", "terms")


def test_a_models_file_imports_what_lies_beside_it():
    Path("b").mkdir()
    for folder, value in ((".", 1.0), ("b", 8.0)):
        Path(folder, "constants.py").write_text(f"FIELD = {value}")
    body = "def f(L, h, random):\n    return [('X', [0], FIELD)]"
    Path("b/mine.py").write_text(f"from constants import FIELD\n{body}")
    run("-mbl_model b/mine.py:f -mbl_L 2 -mbl_levels_only -mbl_output a.h5")
    assert load("a.h5")[0].energies == pytest.approx([-8, -8, 8, 8])


def test_a_folder_holds_the_last_analysis_and_the_users_own_files(monkeypatch):
    def draw(folder, *_):
        folder.claim(f"{next(names)}.png").touch()

    names = iter(["old", "new"])
    monkeypatch.setattr(analyze, "write_figures", draw)
    assert analyze.main([write("a.h5", SMALL)]) == 0
    Path("analysis/mine.png").touch()
    assert analyze.main(["a.h5"]) == 0
    assert {each.stem for each in Path("analysis").glob("*.png")} == {"mine", "new"}
