"""Bonds files as people write them."""

import io
from pathlib import Path

import numpy as np
import pytest
from user_input import SAVED_AS

from slepc_mbl import Chain
from slepc_mbl.options.bonds_file import read_bonds
from slepc_mbl.options.settings import settings_from

BONDS = ((0, 1, 1.0, 0.5), (0, 3, 0.25, 0.125), (1, 2, -2.5, -1.25), (2, 3, 1.5, 0.75))


def bonds_in(content, L=None):
    Path("b.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_bonds("b.txt", 0.5, L)[0]


def listed(header, row):
    return "\n".join([header, *(row.format(i=i, j=j, xy=xy, z=z) for i, j, xy, z in BONDS)])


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
        "name i j J\nrung 1 2 1\nleg 2 3 -2.5\nleg 3 4 1.5\nleg 4 1 0.25",
        str(list(BONDS)),
        listed("source,target,Jz,Jxy", "{i},{j},{z},{xy}"),
        listed("i,j,Jzz (meV),Jxx (meV)", "{i},{j},{z},{xy}"),
        listed("J,i,j", "{xy},{i},{j}"),
        listed("# u v J Delta", "{i} {j} {xy} 0.5"),
        listed("# my small ladder", "{i} {j} {xy}"),
        listed("A ring\n# columns: i j Jxy Jz", "{i} {j} {xy} {z}"),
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
        (listed("source,target,weight,color", "{i},{j},{xy},0"), None, "'color' is none"),
        (listed("# i j r_ij J_ij", "{i} {j} 2.0 {xy}"), None, "'r_ij' is none"),
        (listed("p q K", "{i} {j} {xy}"), None, "'p' is none"),
        (listed("i,j,-J", "{i},{j},{xy}"), None, "'-J' is none"),
        (listed("i,j,Jz,Jxy\nsite,site,meV,meV", "{i},{j},{z},{xy}"), None, "'site' is none"),
        (listed("i,j,Jz (K),Jxy (meV)", "{i},{j},{z},{xy}"), None, "units differ"),
        (listed("i,j,Jxx,Jxy", "{i},{j},{z},{xy}"), None, "once each"),
        (listed("# i j Jz (meV) Jxy (meV)", "{i} {j} {z} {xy}"), None, "seems to name"),
        (listed("i j type J", "{i} {j} zz {z}"), None, "column with 'zz'"),
        (listed("", "xy {i} {j} {xy}"), None, "column with 'xy'"),
        (listed("", "{i} {j} {{'weight': 1.0}}"), None, ""),
        (listed("====\nNExchange 4\n====\n====", "{i} {j} {xy}"), None, "HPhi"),
        (str([[1.0, i, j] for i, j, *_ in BONDS]), None, "sites or couplings"),
        (str([[1, i, j] for i, j, *_ in BONDS]), None, "sites or couplings"),
    ],
)
def test_bad_bonds_files_are_refused(text, L, phrase):
    with pytest.raises(ValueError, match=f"b.txt.*{phrase}.*i j J_xy"):
        bonds_in(text, L)


def test_a_header_may_give_ising_bonds_alone():
    assert bonds_in(listed("i,j,Jz", "{i},{j},{z}")) == tuple((i, j, 0, z) for i, j, _, z in BONDS)


def test_bonds_in_both_directions_get_a_notice_and_the_couplings_are_printed():
    Path("b.txt").write_text(listed("", "{i} {j} {xy}\n{j} {i} {xy}"))
    settings = settings_from({"mbl_bonds_file": "b.txt", "mbl_delta": "0.5"})
    assert "4 pair(s) of sites more than once" in settings.notices[0]
    assert "J_xy is -5 to 3, and J_z -2.5 to 1.5" in settings.read_from_files[0]
    with pytest.warns(UserWarning, match="both directions"):
        Chain(np.zeros(4), couplings=[*BONDS, *((j, i, *rest) for i, j, *rest in BONDS)])
