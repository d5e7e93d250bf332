"""What the figures show, read from their axes."""

import math

import numpy as np
import pytest
from oracle import Oracle
from synthetic import write

from slepc_mbl import Chain, analyze
from slepc_mbl.analysis.figures import drawing
from slepc_mbl.analysis.figures.paper import random_state_entropy


@pytest.fixture
def figures(monkeypatch):
    drawn = {}
    monkeypatch.setattr(drawing, "_save", lambda figure, stem: drawn.update({stem.name: figure}))
    return drawn


@pytest.mark.parametrize(("L", "sz"), [(8, 2), (8, 0), (7, 0.5)])
def test_the_random_matrix_line_is_the_entropy_of_random_states_in_the_sector(L, sz):
    oracle, random = Oracle(np.zeros(L), sz=sz), np.random.default_rng(0)
    states = random.normal(size=(400, len(oracle.states), 2)) @ [1, 1j]
    entropies = [oracle.entropy(state / np.linalg.norm(state)) for state in states]
    line = random_state_entropy(Chain(np.zeros(L), sz=sz).basis)
    assert line == pytest.approx(np.mean(entropies), abs=4 * np.std(entropies) / 20)


def test_too_few_points_are_not_called_no_crossing(figures):
    write(
        "a.h5",
        "-mbl_L 8,10 -mbl_h 1,6 -mbl_samples 2 -eps_nev 4 -mbl_observables sz_matrix_elements",
        lambda point, _: {"observables": {"sz_matrix_elements": np.ones((point.L, 4, 4))}},
    )
    assert analyze.main(["a.h5"]) == 0
    for name in ("crossings", "collapse"):
        assert all(axes.texts[0].get_text().startswith("Needs") for axes in figures[name].axes)
    assert "unlike Serbyn" in figures["G"].axes[0].get_title()


def test_crossings_are_drawn_and_make_the_mobility_edge(figures):
    def values(point, index):
        rise = (point.L - 5) * (point.h - 2 - point.epsilon) / 100 + 1e-3 * math.sin(7 * index)
        kl = {"kl_divergence": np.full(3, 3 + rise)}
        return {"r": 0.45 - rise, "S": point.L * (0.3 - rise), "z2": 0.5 + rise, "observables": kl}

    grid = "-mbl_L 6,8 -mbl_h 1:5:1 -mbl_epsilon 0.1,0.9 -mbl_samples 5 -eps_nev 4"
    write("a.h5", f"{grid} -mbl_observables kl_divergence", values)
    assert analyze.main(["a.h5", "--plain"]) == 0
    for axes in figures["map_L=8"].axes[:2]:
        assert axes.get_ylim() == (0, 1)
        np.testing.assert_allclose(axes.lines[0].get_xydata(), [[2.1, 0.1], [2.9, 0.9]], atol=0.005)
    plots = figures["differences_epsilon=0.9"].axes
    assert len(plots) == 4 and "KL" in plots[3].get_ylabel()
    assert all("root at 2." in axes.get_title() and axes.patches for axes in plots)
    per_site = figures["entropy_per_site_epsilon=0.1"].axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(
        per_site.astype(float), 0.3 - (np.arange(1, 6) - 2.1) / 100, atol=1e-3
    )
