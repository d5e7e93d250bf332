"""Bonds files as people write them."""

import io
from pathlib import Path

import numpy as np
import pytest
from user_input import SAVED_AS

from slepc_mbl.options.bonds_file import read_bonds

BONDS = ((0, 1, 1.0, 0.5), (0, 3, 0.25, 0.125), (1, 2, -2.5, -1.25), (2, 3, 1.5, 0.75))


def bonds_in(content, L=None):
    Path("b.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_bonds("b.txt", 0.5, L)[0]


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        *(save("1 2 1\n2 3 -2.5\n3 4 1.5\n4 1 0.25\n") for save in SAVED_AS.values()),
        "0 1 0.5\n1 0 0.5\n1 2 -2.5\n2 3 1.5\n3 0 0.25",
        ",i,j,J\n0,0,1,1.0\n1,1,2,-2.5\n2,2,3,1.5\n3,3,0,0.25",
        "Jz;i;j;Jxy\n0,5;1;2;1\n-1,25;2;3;-2,5\n0,75;3;4;1,5\n0,125;4;1;0,25",
        "rung 1 2 1\nleg 2 3 -2.5\nleg 3 4 1.5\nleg 4 1 0.25",
        str(list(BONDS)),
        npy(BONDS),
    ],
)
def test_bonds_files_read_alike(content):
    assert bonds_in(content) == BONDS


@pytest.mark.parametrize(
    ("text", "L", "phrase"),
    [
        ("1 2 1\n2 5 1", 4, "line 2: there is no site 5"),
        ("0 1 1\n# note\n3 4 1", 4, "line 3: there is no site 4"),
        ("1 2 1\n-1 2 1", None, "line 2: there is no site -1"),
        ("1 2 1\n2 1.5 1", None, "line 2: there is no site 1.5"),
        ("1 2 1\n3 3 1", None, "line 2: it joins site 3 to itself"),
        ("1 2 1\n2 3 1 0.5", None, "line 2: it has 4 values"),
        ("1 2\n2 3", None, "line 1: it has 2 numbers"),
        ("1 2 1\n2 3 1", 4, "count from 0 or from 1"),
        ("0,1,2\n1,2,0.5\n2,3,0.5", None, "a bond or a header"),
        ("0,1,2,0.5\n1,2,3,0.5\n2,3,4,0.5", None, "sites or an index"),
        ("i j Jxy D\n1 2 1 0.1", None, "'D' is none of ours"),
    ],
)
def test_bad_bonds_files_are_refused(text, L, phrase):
    with pytest.raises(ValueError, match=f"b.txt.*{phrase}"):
        bonds_in(text, L)
