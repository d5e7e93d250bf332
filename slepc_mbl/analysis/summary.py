"""Results as text."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from slepc_mbl.analysis.averages import QUANTITIES, Ensemble, Estimate
from slepc_mbl.analysis.controls import CONTROLLED
from slepc_mbl.analysis.decay import Decay
from slepc_mbl.analysis.fitting import OK
from slepc_mbl.analysis.merging import DAMAGED
from slepc_mbl.analysis.quantities import ROUNDING, SCALARS
from slepc_mbl.request import ALL_LEVELS
from slepc_mbl.tasks.contents import QuenchContents, contents_of

if TYPE_CHECKING:
    from slepc_mbl.analysis.findings import Findings

_CLEAR_OF_ERRORS = 10
_REASONS_TO_PRINT, _TIMES_TO_PRINT = 3, 5
_MOST_DECIMALS = 7


def _shown(estimate: Estimate) -> str:
    if math.isnan(estimate.value):
        return "-"
    if not estimate.error > 0:
        return f"{estimate.value:.5g}"
    digits = max(0, 1 - math.floor(math.log10(estimate.error)))
    if digits > _MOST_DECIMALS:
        return f"{estimate.value:.5g} +- {estimate.error:.1e}"
    return f"{estimate.value:.{digits}f} +- {estimate.error:.{digits}f}"


def _aligned(rows: Sequence[Sequence[object]]) -> list[str]:
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    return ["  ".join(f"{c!s:>{w}}" for c, w in zip(row, widths, strict=True)) for row in rows]


def _time_lines(ensembles: list[Ensemble], _plain: bool) -> list[str]:
    """Several points get only some of their times."""
    names = QuenchContents.headline
    rows: list[Sequence[object]] = [("L", "h", "t", "samples", *names)]
    for each in (each for each in ensembles if each.samples):
        (L, h, *_), curves = each.point, [each.profiles[name] for name in names]
        times = curves[0].x
        shown = min(len(times), _TIMES_TO_PRINT if len(ensembles) > 1 else 20 * _TIMES_TO_PRINT)
        for at in np.linspace(len(times) - 1, 0, shown).round().astype(int)[::-1]:
            means = (_shown(Estimate(curve.value[at], curve.error[at])) for curve in curves)
            rows.append((L, "-" if h is None else h, f"{times[at]:.4g}", each.samples, *means))
    return _aligned(rows)


def decay_lines(decays: list[Decay]) -> list[str]:
    lines = ["The imbalance as t^(-beta), with bootstrap errors:"]
    for each in decays:
        found = f"beta = {_shown(each.beta)}" if each.status == OK else each.status
        lines.append(
            "  {}  {}   (t from {:.4g} to {:.4g})".format(each.ensemble.point, found, *each.window)
        )
    return lines


def _state_lines(ensembles: list[Ensemble], plain: bool) -> list[str]:
    held = not plain and any(CONTROLLED["S"] in ensemble.names for ensemble in ensembles)
    names = [CONTROLLED.get(name, name) if held else name for name in QUANTITIES]
    rows: list[Sequence[object]] = [("L", "h", "epsilon", "samples", "r", "S", "|z|^2")]
    for ensemble in ensembles:
        L, h, epsilon, target = ensemble.point
        energy = epsilon if target is None else f"E={target}"
        means = (_shown(ensemble.estimate(name)) for name in names)
        rows.append((L, "-" if h is None else h, energy, ensemble.samples, *means))
    remark = "S and |z|^2 are controlled means, which have smaller errors. --plain turns that off."
    return _aligned(rows) + [remark] * held


def summary_lines(ensembles: list[Ensemble], plain: bool = True) -> list[str]:
    physics = ensembles[0].physics if ensembles else None
    axis = contents_of(physics).axis if physics else "state"
    return {"state": _state_lines, "time": _time_lines}[axis](ensembles, plain)


def thouless_lines(ensembles: list[Ensemble]) -> list[str]:
    lines = [
        f"  {each.point}  t = {_shown(each.fitted['thouless_time'])}   "
        f"(tau = {_shown(each.fitted['thouless_tau'])})"
        for each in ensembles
        if each.fitted
    ]
    return lines and ["", "The Thouless time, from which the form factor follows its ramp:", *lines]


def failure_lines(ensembles: list[Ensemble], with_reasons: bool) -> list[str]:
    lines = []
    for ensemble in ensembles:
        if ensemble.failures:
            kind = "failed or damaged" if DAMAGED in ensemble.failures else "failed"
            lines.append(
                f"Warning: {len(ensemble.failures)} {kind} sample(s) at {ensemble.point} are left "
                "out, which can bias its means. Rerun to retry them."
            )
            common = Counter(ensemble.failures).most_common(
                _REASONS_TO_PRINT if with_reasons else 0
            )
            lines += [f"  {count} x {reason}" for reason, count in common]
    return lines


def coverage_lines(ensembles: list[Ensemble], pair_counts: set[int]) -> list[str]:
    lines = []
    if len(pair_counts) > 1:
        counts = ", ".join(map(str, sorted(pair_counts))).replace(str(ALL_LEVELS), "all")
        lines.append(
            f"Note: the files differ in -eps_nev ({counts}), so "
            "their samples cover windows of different widths."
        )
    if repeats := sum(ensemble.repeats for ensemble in ensembles):
        lines.append(
            f"Note: {repeats:,} sample(s) are left out, since another of the files holds them too. "
            "For new samples, give each job its own -mbl_seed, or its own fields."
        )
    if pending := sum(ensemble.pending for ensemble in ensembles):
        lines.append(f"Note: {pending:,} sample(s) have not been run yet.")
    if degenerate := sum(ensemble.degenerate for ensemble in ensembles):
        lines.append(
            f"Note: {degenerate:,} sample(s) have degenerate levels. r skips those, and S and z "
            "there depend on the choice of basis."
        )
    return lines


def _is_near_its_error(ensemble: Ensemble, name: str) -> bool:
    order = SCALARS[name].typical_order
    floor = max((_CLEAR_OF_ERRORS * ensemble.residual) ** order, _CLEAR_OF_ERRORS**2 * ROUNDING)
    return ensemble.estimate(name).value < floor


def accuracy_lines(ensembles: list[Ensemble]) -> list[str]:
    """A typical mean is one of logarithms, so errors in tiny values weigh heavily."""
    lines = []
    for name in (name for name, quantity in SCALARS.items() if quantity.typical_order):
        if points := [each.point for each in ensembles if _is_near_its_error(each, name)]:
            lines.append(
                f"Note: {name} is as small as the solver's errors at {len(points)} point(s), such "
                f"as {points[0]}, so it may be too high there. A lower -eps_tol helps, down to "
                "values of 1e-14."
            )
    return lines


def crossing_lines(findings: Findings) -> list[str]:
    title = f"Crossings at {findings.label}"
    if not findings.crossings:
        return [f"{title}: none, as they need two lengths that differ by 2 or 4."]
    lines = [f"{title}, with bootstrap errors:"]
    width = max(len(crossing.quantity) for crossing in findings.crossings) + 1
    for crossing in findings.crossings:
        name = f"h_c{crossing.order}(L={crossing.L:g})"
        found = _shown(crossing.estimate) if crossing.status == OK else crossing.status
        if crossing.window is not None and crossing.status == OK:
            found += "   (h from {:g} to {:g})".format(*crossing.window)
        elif crossing.window is not None:
            found += f": {crossing.significance:.1f} errors on one side, too weak to place it"
        lines.append(f"  {crossing.quantity:{width}} {name:12} {found}")
    reuse = "Note: the same fields are used at several h, so their samples are resampled together."
    return lines + [reuse] * findings.family.reuses_fields


def collapse_lines(findings: Findings) -> list[str]:
    lines = [f"Collapse onto a curve of (h - h_c) L^(1/nu), at {findings.label}:"]
    for each in findings.collapses:
        parts = [each.status] * (each.status != OK)
        if each.window is not None:
            fit = "chi^2 = {:.0f} for {:g} degrees of freedom".format(*each.misfit)
            parts[:0] = [f"h_c = {_shown(each.h_c)}", f"nu = {_shown(each.nu)}", f"({fit})"]
        lines.append(f"  {each.quantity:4} {'   '.join(parts)}")
    return lines
