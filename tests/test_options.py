import codecs
import shlex
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slepc_mbl.errors import InputError
from slepc_mbl.options.fields_file import read_fields
from slepc_mbl.options.settings import settings_from
from slepc_mbl.options.sources import gather_options

SAVED_AS = {
    "utf-8": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "unmarked utf-16": lambda text: text.encode("utf-16-le"),
    "legacy code page": lambda text: ("# Désordre\n" + text).encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0").encode(),
    "blank lines and comments": lambda text: text.replace("\n", " # note\n\n# more\n").encode(),
    "unicode minus": lambda text: text.replace("-", "\u2212").encode(),
}
TABLE = [[0.5, -1.25, 0.001], [-2.0, 0.05, 3.5]]


def options(line, **environment):
    return gather_options(shlex.split(line), environment)


def settings(line):
    return settings_from(options(line))


def fields(text, L=None):
    Path("fields.txt").write_text(text)
    return read_fields("fields.txt", L).tolist()


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_files_read_the_same_however_they_are_saved(save):
    Path("a.opts").write_bytes(save("-mbl_L 8\n-mbl_delta -0.5\n-shift -1e-3\n-eps_view\n"))
    found = options("-options_file a.opts")
    assert settings_from(found).campaign.physics.delta == -0.5
    assert found == {"mbl_l": "8", "mbl_delta": "-0.5", "shift": "-1e-3", "eps_view": ""}
    Path("a.txt").write_bytes(save("0.5 -1.25 1e-3\n-2 0.05 3.5\n"))
    assert read_fields("a.txt").tolist() == TABLE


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
    ("line", "phrase"),
    [
        ("-mbl_sampels 3", "Did you mean -mbl_samples"),
        ("-mlb_L 3", "Did you mean -mbl_L"),
        ("-mbl_nev 3", "Did you mean -eps_nev"),
        ("-h 3", "Did you mean -mbl_h"),
        ("-options_file absent.opts", "absent.opts can't be read"),
        ("-options_file", "needs a file name"),
        ("-options_file .", "can't be read"),
        ("-mbl_h three", "'three' is not a finite number"),
        ("-mbl_h nan", "not a finite number"),
        ("-mbl_delta -inf", "not a finite number"),
        ("-mbl_delta 1e999", "not a finite number"),
        ("-mbl_delta 0,5", "not a finite number"),
        ("-mbl_h -1", "from 0 to"),
        ("-mbl_h 1, 2", "no spaces in a list"),
        ("-mbl_h 1,,2", "not a finite number"),
        ("-mbl_h 3:1:1", "range is empty"),
        ("-mbl_h 1:3:0", "range is empty"),
        ("-mbl_h 1:3", "start:stop:step"),
        ("-mbl_h 0:1:1e-30", "more than 10,000"),
        ("-mbl_h 0:1:0.001 -mbl_L 2:20:1", "limits are 10,000"),
        ("-mbl_h 1,2 -mbl_samples 1e7", "limits are"),
        ("-mbl_L 12.5", "whole number"),
        ("-mbl_L 64", "from 2 to 62"),
        ("-mbl_L", "needs a value"),
        ("-mbl_L 8,9 -mbl_sz 0", "L = 9 has no sector"),
        ("-mbl_epsilon 1.1", "from 0 to 1"),
        ("-eps_nev 0", "whole number"),
        ("-eps_tol 0", "out of range"),
        ("-mbl_boundary closed", "periodic, open"),
        ("-mbl_observables entropy", "entropy_profile"),
        ("-mbl_save_vectors maybe", "true or false"),
        ("-st_pc_type lu", "-mbl_mat_type aij"),
        ("-mbl_mat_type aij -mbl_device cuda", "CPU only"),
        ("-mbl_fields 1", "2 to 62"),
        ("-mbl_fields 1,2,3 -mbl_L 4", "disagrees with the 3 fields"),
        ("-mbl_fields 1,2 -mbl_samples 2", "given for 1"),
        ("-mbl_fields 1,2 -mbl_h 1,2", "one value"),
        ("-mbl_fields 1,2 -mbl_fields_file a", "Keep one"),
    ],
)
def test_bad_options_are_named(line, phrase):
    with pytest.raises(InputError, match=phrase):
        settings(line)


@pytest.mark.parametrize(
    ("text", "phrase"),
    [("-a 1\nmbl_L 14", "line 2"), ("-options_file a.opts", "includes itself"), ("\0\1a" * 9, "")],
)
def test_bad_options_file_is_named(text, phrase):
    Path("a.opts").write_text(text)
    with pytest.raises(InputError, match=f"{phrase}.*a.opts|a.opts.*{phrase}"):
        options("-options_file a.opts")


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-1.25,0.001\n-2,0.05,3.5",
        "0.5, -1.25, 0.001,\n-2, 0.05, 3.5,\n,,,\n",
        "Fields for L = 3, h = 4\nh_1;h_2;h_3\n0.5;-1.25;0.001\n-2;0.05;3.5\n",
        "sep=;\n0,5;-1,25;0,001\n-2;0,05;3,5\n",
        "0,5 -1,25 1,0E-3\n-2 0,05 3,5\n",
        "0,5\t-1,25\t0,001\n-2\t0,05\t3,5\n",
        "0,5, -1,25, 0,001\n-2, 0,05, 3,5\n",
        '"h 1","h 2","h 3"\n"0,5","-1,25","0,001"\n"-2","0,05","3,5"\n',
        "  5.0D-1  -1.25d0  1.0D-3\n  -2.  +.05  3.5\n",
        ",0.5,-1.25,0.001\n,-2,0.05,3.5\n",
    ],
)
def test_forms_of_a_table(text):
    assert fields(text) == TABLE


@pytest.mark.parametrize(
    "text", ["0.5\n-1.25\n0.001\n", "h\n0,5\n-1,25\n0,001\n", "0.5 -1.25 1e-3"]
)
def test_forms_of_one_sample(text):
    assert fields(text) == TABLE[:1]


def test_length_settles_an_ambiguous_comma():
    assert fields("1,5\n2,5\n7,5", L=3) == [[1.5, 2.5, 7.5]]
    assert fields("1,5\n2,5\n7,5", L=2) == [[1, 5], [2, 5], [7, 5]]


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("1,5\n2,5\n7,5", "line 1: 1,5 could be one number or two"),
        ("# a\n1.0 2.0 3.0\n4.0 5.0", "line 3: it has 2 values, but line 2 has 3"),
        ("1.0 2.O 3.0\n4.0 5.0 6.0", "line 1: '2.O'"),
        ("O.5\n0.1\n0.2", "line 1: 'O.5'"),
        ("0.5 oops\n0.1 0.2", "line 1: 'oops'"),
        ("nan\n0.1\n0.2", "line 1: 'nan'"),
        ("0.1\n#N/A\n0.2", "line 2: #N/A"),
        ("0.1 0.2\ntotal\n", "line 2: 'total'"),
        ("0.1,,0.3\n0.1,,0.3", "line 1: ''"),
        ("0.1\t\t0.3\n0.1\t0.2\t", "line 1: ''"),
        ("1,234;0.5", "line 1: 1,234 has a comma"),
        ("0,05,-0,3,1,2", "line 1: commas seem to both"),
        ("0,1,2\n0.1,0.2,0.3", "line 1: this row counts up"),
        ("site h\n1 0.5\n2 0.7\n3 0.1", "line 2: the first column counts up"),
        ("h1,h2,h3\n0.1,0.2,\n0.3,0.4,", "line 2: ''"),
        ("only a title\n", "no numbers"),
        ("", "no numbers"),
    ],
)
def test_ambiguous_or_ragged_table_is_refused_with_its_line(text, phrase):
    with pytest.raises(InputError, match=phrase):
        fields(text)


@given(
    st.lists(st.lists(st.floats(-1e6, 1e6), min_size=3, max_size=3), min_size=1, max_size=4),
    st.sampled_from([(" ", "."), (",", "."), (";", "."), ("\t", ","), (";", ","), (" ", ",")]),
)
def test_any_table_survives_being_written_out(table, marks):
    text = "\n".join(marks[0].join(repr(x).replace(".", marks[1]) for x in row) for row in table)
    np.testing.assert_array_equal(fields(text), table)
