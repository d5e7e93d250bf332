"""Fields files as other programs write them. The samples have 6 sites."""

import io
import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slepc_mbl.errors import InputError
from slepc_mbl.options.fields_file import read_fields

TABLE = np.array([[0.3, -1.0, 2.0, 0.5, -0.7, 1e-7], [-2.5, 0.25, 1.5, 3.0, -0.1, 0.9]])
VECTOR = TABLE[0]
A, B = (",".join(map(str, row)) for row in TABLE)
NAMES = "h1,h2,h3,h4,h5,h6"
SITES = np.arange(1, 7)


def spaced(text):
    return text.replace(",", " ")


def column(pattern, first=0):
    return "".join(f"{pattern.format(site, h)}\n" for site, h in enumerate(VECTOR, first))


def saved(save, *arguments, **keywords):
    stream = io.BytesIO()
    save(stream, *arguments, **keywords)
    return stream.getvalue()


def read(content, L=None, notify=pytest.fail):
    Path("h.dat").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_fields("h.dat", L, notify)[0]


VECTORS = {
    "savetxt": saved(np.savetxt, VECTOR),
    "savetxt with named sites": saved(np.savetxt, np.c_[SITES, VECTOR], header="site h"),
    "npy": saved(np.save, VECTOR),
    "npz": saved(np.savez, h=VECTOR),
    "printed array": str(VECTOR),
    "wrapped array": np.array2string(VECTOR, max_line_width=45),
    "repr": repr(VECTOR),
    "list": str(VECTOR.tolist()),
    "tuple": f"h = ({A})",
    "NumPy 2 list": "[" + ", ".join(f"np.float64({h})" for h in VECTOR) + "]",
    "indented JSON": json.dumps(VECTOR.tolist(), indent=2),
    "JSON object": json.dumps({"L": 6, "seed": 1, "fields": VECTOR.tolist()}),
    "Series.to_csv": ",0\n" + column("{},{}"),
    "named Series": "site,h\n" + column("{},{}", 1),
    "Series with a text index": ",0\n" + column("h{},{}", 1),
    "printed Series": column("{}    {}") + "Name: h, dtype: float64\n",
    "Series.to_json": json.dumps(dict(enumerate(VECTOR))),
    "one-row DataFrame": f",{NAMES}\n0,{A}",
    "DataFrame of sites": ",site,h\n" + column("{0},{0},{1}"),
    "R write.csv": '"","x"\n' + column('"{}",{}', 1),
    "R write.table": '"x"\n' + column('"{}" {}', 1),
    "R print": "[1]  3e-01 -1e+00  2e+00  5e-01\n[5] -7e-01  1e-07",
    "R dput": "c(0.3, -1, 2, 0.5, -0.7, \n1e-07)",
    "Julia display": "6-element Vector{Float64}:\n" + column(" {1}"),
    "Julia single": "Float32[0.3, -1.0, 2.0, 0.5, -0.7, 1.0f-7]",
    "Mathematica": "(* Wolfram *)\n{0.3`, -1., 2, 1/2, -0.700\\\n0`15.9, \n 1.*^-7}",
    "a label": f"sample_1,{A}",
}
TABLES = {
    "savetxt": saved(np.savetxt, TABLE),
    "savetxt with seeds": saved(np.savetxt, np.c_[[7, 4], TABLE], header=spaced(f"seed,{NAMES}")),
    "npy": saved(np.save, TABLE),
    "printed array": str(TABLE),
    "repr": repr(TABLE),
    "JSON": json.dumps(TABLE.tolist()),
    "JSON lines": f"[{A}]\n[{B}]\n",
    "JSON records": json.dumps([{"seed": 3, "h": row} for row in TABLE.tolist()]),
    "to_json records": json.dumps([dict(enumerate(row)) for row in TABLE]),
    "to_json split": json.dumps({"columns": [*range(6)], "index": [0, 1], "data": TABLE.tolist()}),
    "to_json": json.dumps({f"h{j}": dict(enumerate(TABLE[:, j])) for j in range(6)}),
    "to_csv": f",0,1,2,3,4,5\n0,{A}\n1,{B}",
    "to_csv, header commented": f"#,0,1,2,3,4,5\n0,{A}\n1,{B}",
    "to_csv without the index": f"0,1,2,3,4,5\n{A}\n{B}",
    "to_csv, filtered": f",{NAMES}\n2,{A}\n5,{B}",
    "to_csv, twice": f",Unnamed: 0,{NAMES}\n0,0,{A}\n1,1,{B}",
    "to_csv, named index": f"seed,0,1,2,3,4,5\n17,{A}\n4,{B}",
    "seed last": f"{NAMES},seed\n{A},17\n{B},4",
    "printed DataFrame": spaced(f"   0,1,2,3,4,5\n0,{A}\n1,{B}\n\n[2 rows x 6 columns]"),
    "text labels": f"run a,{A}\nrun b,{B}",
    "text labels last": spaced(f"{A},first\n{B},second"),
    "text index": f"name,0,1,2,3,4,5\nW=3.5 #1,{A}\nW=3.5 #2,{B}".replace("#", "no "),
    "R write.csv": f'"","V1","V2","V3","V4","V5","V6"\n"1",{A}\n"2",{B}',
    "R write.csv2": f'"";{NAMES}\n"1";{A}\n"2";{B}'.replace(",", ";").replace(".", ","),
    "R write.table": spaced(f'"V1","V2","V3","V4","V5","V6"\n"1",{A}\n"2",{B}'),
    "R print": "  [,1] [,2] [,3] [,4]\n[1,] 0.3 -1 2 0.5\n[2,] -2.5 0.25 1.5 3\n"
    "  [,5] [,6]\n[1,] -0.7 1e-07\n[2,] -0.1 9e-01",
    "R dput": f"structure(c({', '.join(map(str, TABLE.T.ravel()))}), dim = c(2L, \n6L))",
    "Julia": spaced(f"[{A}; {B}]"),
    "Julia display": spaced(f"2×6 Matrix{{Float64}}:\n {A}\n {B}"),
    "Mathematica": f"{{{{{A}}},\n {{{B}}}}}".replace("1e-07", "1.*^-7"),
    "its shape first": spaced(f"2,6\n{A}\n{B}"),
    "sites in rows": "site,a,b\n" + "".join(f"{j},{a},{b}\n" for j, (a, b) in enumerate(TABLE.T)),
}
DOUBTFUL = {
    "Series without the index": ("0\n" + column("{1}"), VECTOR, "a header"),
    "a count above": ("6\n" + column("{1}"), VECTOR, "a count"),
    "a count before": (f"6,{A}", VECTOR, "a count"),
    "savetxt with a count": (saved(np.savetxt, np.r_[6, VECTOR]), VECTOR, "a count"),
    "one row without the header": (f"0,{A}", VECTOR, "a label"),
    "seeds": (f"17,{A}\n4,{B}", TABLE, "a seed"),
    "seeds last": (f"{A},17\n{B},4", TABLE, "last column"),
    "a length and seeds": (f"6,17,{A}\n6,4,{B}", TABLE, "first column"),
    "savetxt with seeds": (saved(np.savetxt, np.c_[[7, 4], TABLE]), TABLE, "a seed"),
    "seeds beside two values": ("901 1 -1 1 1 -1 1", [1, -1, 1, 1, -1, 1], "a seed"),
}
AMBIGUOUS = {
    "savetxt with sites": (saved(np.savetxt, np.c_[SITES, VECTOR]), VECTOR, "an index"),
    "npy with sites": (saved(np.save, np.c_[SITES, VECTOR]), VECTOR, "an index"),
    "to_csv without the header": (f"0,{A}\n1,{B}", TABLE, "an index"),
    "to_json": (json.dumps({j: dict(enumerate(TABLE[:, j])) for j in range(6)}), TABLE, "a column"),
    "a matrix over lines": (spaced(f"[{A}\n {B}]"), TABLE, "one row or several"),
}
REFUSED = {
    "a shortened array": (np.array2string(VECTOR, threshold=2, edgeitems=2), "leaves values out"),
    "a shortened DataFrame": ("   0    1  ...    5\n0  0.3 -1.0  ...  0.1", "leaves values out"),
    "a long table": ("sample,site,h\n0,1,0.3\n0,2,0.4\n1,1,0.5\n1,2,0.6", "labels repeat"),
    "sorted sites": ("site,h\n2,0.1\n1,0.3\n3,0.5", "out of order"),
    "a row of sites": ("1 2 3\n4 0.5 2", "sites' numbers or a sample"),
    "another quantity": (f"W,{NAMES}\n3.5,{A}", "'W' is not named like the sites"),
    "a cut list": (f"[{A}", "never closes"),
    "a gap in a list": ("[0.3,,0.5]", "no value before it"),
    "three dimensions": ("[[[0.1, 0.2]]]", "nest too deeply"),
    "null": ("[0.3, null, 0.5]", "'null' is not a finite"),
    "two arrays": (saved(np.savez, a=VECTOR, b=VECTOR), "any of a, b"),
    "a cut npy": (saved(np.save, TABLE)[:-9], "cut short"),
    "a pickle": (saved(np.save, np.array([{}])), "holds objects"),
    "complex npy": (saved(np.save, 1j * VECTOR), "complex128"),
    "cut JSON": ('{"h": [0.3, ', "not JSON"),
}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        pytest.param(content, expected, id=f"{len(expected)}: {name}")
        for forms, expected in ((VECTORS, TABLE[:1]), (TABLES, TABLE))
        for name, content in forms.items()
    ],
)
def test_what_other_programs_write(content, expected):
    for L in (None, 6):
        np.testing.assert_array_equal(read(content, L), expected, strict=True)


@pytest.mark.parametrize(("content", "expected", "phrase"), AMBIGUOUS.values(), ids=AMBIGUOUS)
def test_two_meanings_are_refused_and_the_advice_settles_them(content, expected, phrase):
    with pytest.raises(ValueError, match=f"h.dat.*{phrase}.*-mbl_L"):
        read(content)
    np.testing.assert_array_equal(read(content, 6), np.atleast_2d(expected))


@pytest.mark.parametrize(("content", "expected", "phrase"), DOUBTFUL.values(), ids=DOUBTFUL)
def test_weak_evidence_of_a_label_gets_a_notice_and_the_advice_settles_it(
    content, expected, phrase
):
    notices = []
    assert read(content, notify=notices.append).shape[1] > 6
    assert len(notices) == 1 and phrase in notices[0] and "-mbl_L" in notices[0]
    np.testing.assert_array_equal(read(content, 6), np.atleast_2d(expected))


@pytest.mark.parametrize(
    "title",
    [
        "",
        "Uniform(-3,3) fields for each sample",
        "h = (uniform on [-3, 3])",
        '{"L": 6}',
        "# h1 h2 h3 h4 ... h6",
        "# fields h1 to h6 by row",
        "hL h2 h3 h4 h5 hR",
        "A1 B1 A2 B2 A3 A4",
        "# index of the row: the sample",
        "seed is not stored in here",
    ],
)
@pytest.mark.parametrize(
    "rows",
    [
        ["1 -0.5 0.3 2.1 -1.2 0.7"],
        [spaced(A), spaced(B)],
        [f"0.5 {j}.1 -{j}.2 0.{j} 1.{j} 2.{j}" for j in range(4)],
        ["1.0 2.0 3.0 4.0 5.0 6.0", spaced(B)],
        ["1000.0 0.5 0.2 -0.1 0.3 -1000.0"],
        ["-1 1 1 -1 1 1", "1 1 -1 -1 1 -1"],
    ],
)
def test_what_the_first_release_read_reads_the_same(title, rows):
    expected = np.array([row.split() for row in rows], float)
    if title.startswith("# index") and rows[0][:2] == "1 ":
        title = title.replace("index", "number")  # under that name, a lone 1 is an index
    np.testing.assert_array_equal(read("\n".join([title, *rows]), notify=len), expected)


@pytest.mark.parametrize(("content", "phrase"), REFUSED.values(), ids=REFUSED)
def test_what_cannot_be_read_is_refused_by_its_cause(content, phrase):
    with pytest.raises(ValueError, match=f"h.dat.*{phrase}"):
        read(content)


@pytest.mark.parametrize(
    "text",
    [
        "0 5 10 15 20",
        "3 2 1 0",
        "0.0 0.7 1.4 2.1",
        "1 -1 -1 1\n1 1 -1 1",
        "5 -5 5 -5 5 -5",
        "0.3 -1.2 0.7 2",
        "0.0 1.0 2.0 3.0\n0.0 1.5 3.0 4.5",
        "# sample fields for testing\n1 -1 1 -1",
        "h1 h2 h3\n0 0.5 0.7\n1 0.2 0.1",
    ],
)
def test_whole_numbers_that_are_plainly_fields(text):
    rows = [line.split() for line in text.splitlines() if line[0] not in "#h"]
    np.testing.assert_array_equal(read(text, notify=len), np.array(rows, float))


def test_numpy_wraps_twelve_sites_into_two_equal_lines():
    fields = np.random.default_rng(0).uniform(-3, 3, 12)
    np.testing.assert_allclose(read(str(fields)), [fields], atol=1e-8)


@given(
    st.integers(0, 2**32),
    st.integers(1, 9),
    st.integers(4, 9),
    st.sampled_from(["none", "index", "seed", "count"]),
    st.sampled_from(["%d", "%.18e"]),
    st.booleans(),
)
def test_a_label_is_never_read_as_a_field_in_silence(seed, samples, L, label, style, tell_length):
    random = np.random.default_rng(seed)
    fields = random.uniform(-3, 3, (samples, L))
    labels = {"index": np.arange(samples), "seed": random.integers(100, 10**6, samples), "count": L}
    if label == "none":
        content = saved(np.savetxt, fields)
    else:
        table = np.c_[np.broadcast_to(labels[label], samples), fields]
        content = saved(np.savetxt, table, fmt=[style] + ["%.18e"] * L)
    lone_zero = (label, samples, style) == ("index", 1, "%.18e")  # nothing tells it from a field
    with suppress(*[InputError] * (label != "none")):
        notices = []
        found = read(content, L if tell_length else None, notices.append)
        assert not notices or (label != "none" and not tell_length)
        np.testing.assert_array_equal(found[:, int(lone_zero or bool(notices)) :], fields)


@pytest.mark.parametrize("label", ["Total", "Mean:", "a last row", None])
def test_a_row_of_totals_never_passes_unseen(label):
    rows, notices = np.array([[1.25, -0.5, 2, 1], [-0.75, 0.25, 3.5, 1.5], [0.5, 2.5, -1.5, 4]]), []
    labels = [f"{name}," if label else "" for name in ("first", "second", "third", label)]
    lines = zip(labels, [*rows, rows.mean(0) if label == "Mean:" else rows.sum(0)], strict=True)
    Path("h.csv").write_text("".join(f"{a}{','.join(map(str, b))}\n" for a, b in lines))
    found, left_out = read_fields("h.csv", None, notices.append)
    assert len(found) == (3 if label in ("Total", "Mean:") else 4)
    assert any("total" in each.lower() or "Mean" in each for each in notices + left_out)
