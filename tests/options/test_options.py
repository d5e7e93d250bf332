import shlex
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from user_input import TABLE

from slepc_mbl.options.fields_file import read_fields
from slepc_mbl.options.settings import settings_from
from slepc_mbl.options.sources import gather_options


def options(line, **environment):
    return gather_options(shlex.split(line), environment)


def settings(line):
    return settings_from(options(line))


def fields(text, L=None):
    Path("fields.txt").write_text(text)
    return read_fields("fields.txt", L)[0].tolist()


def test_flags_beat_files_which_beat_the_environment():
    Path("inner.opts").write_text("-a inner -b inner -c inner")
    Path("outer.opts").write_text('-b outer\n-options_file inner.opts\n-name "x #y" # z')
    Path(".petscrc").write_text("-d rc -e rc")
    found = options("-A flag -options_file outer.opts", PETSC_OPTIONS="-c env -d env")
    assert found == {"a": "flag", "b": "outer", "c": "inner", "d": "env", "e": "rc", "name": "x #y"}


@pytest.mark.parametrize("line", ["-mbl_L=14", "--mbl_L 14", "-MBL_l 14", "\u2013mbl_L 14.0"])
def test_other_spellings_of_a_flag(line):
    assert settings(line).campaign.points[0].L == 14


def test_lists_and_ranges():
    points = settings(
        "-mbl_L 10,8 -mbl_h 0.2:0.6:0.2,0.6,10 -mbl_epsilon 0.5:0.3:-0.2"
    ).campaign.points
    expected = [(L, h, e, None) for L in (8, 10) for h in (0.2, 0.4, 0.6, 10) for e in (0.5, 0.3)]
    assert list(points) == expected


@pytest.mark.parametrize(
    "text", ["0.5\n-1.25\n0.001\n", "h\n0,5\n-1,25\n0,001\n", "0.5 -1.25 1e-3"]
)
def test_forms_of_one_sample(text):
    assert fields(text) == TABLE[:1]


def test_length_settles_an_ambiguous_comma():
    assert fields("1,5\n2,5\n7,5", L=3) == [[1.5, 2.5, 7.5]]
    assert fields("1,5\n2,5\n7,5", L=2) == [[1, 5], [2, 5], [7, 5]]


@pytest.mark.parametrize(
    ("header", "notices"),
    [("h3,h2,h1", 1), ("h_0 h_2 h_1", 1), ("h1,h2,h3", 0), ("Fields for L = 3, h = 2", 0)],
)
def test_header_with_sites_out_of_order_gets_a_notice(header, notices):
    Path("a.csv").write_text(f"{header}\n0.5,-1.25,0.001\n")
    found = settings("-mbl_fields_file a.csv")
    assert found.campaign.given_fields.tolist() == TABLE[:1]
    assert ["line 1: the header's sites" in notice for notice in found.notices] == [True] * notices


def test_other_levels_beside_our_own_target_get_a_notice():
    (notice,) = settings("-eps_smallest_real -mbl_epsilon 0").notices
    assert "-eps_smallest_real is ignored" in notice


def test_what_was_read_is_reported():
    Path("a.csv").write_text(",seed,h1,h2,h3\n0,7,0.5,-1.25,0.001\n")
    assert settings("-mbl_fields_file a.csv").read_from_files == (
        "Read 1 sample(s) of L = 3 from a.csv, without the index and column seed.",
    )


@given(
    st.lists(st.lists(st.floats(-1e6, 1e6), min_size=3, max_size=3), min_size=1, max_size=4),
    st.sampled_from([(" ", "."), (",", "."), (";", "."), ("\t", ","), (";", ","), (" ", ",")]),
)
def test_any_table_survives_being_written_out(table, marks):
    text = marks[0].join(["h1", "h2", "h3"]) + "\n"
    text += "\n".join(marks[0].join(repr(x).replace(".", marks[1]) for x in row) for row in table)
    np.testing.assert_array_equal(fields(text), table)
