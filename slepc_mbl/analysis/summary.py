"""Results as text and as CSV."""

from __future__ import annotations

import csv
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from slepc_mbl.analysis.averages import DAMAGED, QUANTITIES, Ensemble, Estimate
from slepc_mbl.analysis.crossings import Crossing
from slepc_mbl.analysis.curves import Family
from slepc_mbl.analysis.files import replacing

_REASONS_TO_PRINT = 3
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


def energy_label(epsilon: float | None, target: float | str | None) -> str:
    return f"epsilon={epsilon}" if target is None else f"target={target}"


def summary_lines(ensembles: list[Ensemble]) -> list[str]:
    rows: list[Sequence[object]] = [("L", "h", "epsilon", "samples", "r", "S", "|z|^2")]
    for ensemble in ensembles:
        L, h, epsilon, target = ensemble.point
        energy = epsilon if target is None else f"E={target}"
        means = (_shown(ensemble.estimate(quantity)) for quantity in QUANTITIES)
        rows.append((L, "-" if h is None else h, energy, ensemble.samples, *means))
    return _aligned(rows)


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
        lines.append(
            f"Note: the files differ in -eps_nev ({', '.join(map(str, sorted(pair_counts)))}), so "
            "their samples cover windows of different widths."
        )
    if pending := sum(ensemble.pending for ensemble in ensembles):
        lines.append(f"Note: {pending:,} sample(s) have not been run yet.")
    if degenerate := sum(ensemble.degenerate for ensemble in ensembles):
        lines.append(
            f"Note: {degenerate:,} sample(s) have degenerate levels. r skips those, and S and z "
            "there depend on the choice of basis."
        )
    return lines


def crossing_lines(family: Family, crossings: list[Crossing]) -> list[str]:
    title = f"Crossings at {energy_label(family.epsilon, family.target)}"
    if not crossings:
        return [f"{title}: none, as they need two lengths that differ by 2 or 4."]
    lines = [f"{title}, with bootstrap errors:"]
    for crossing in crossings:
        name = f"h_c{crossing.order}(L={crossing.L:g})"
        found = _shown(crossing.estimate) if crossing.status == "ok" else crossing.status
        if crossing.window is not None:
            found += "   (h from {:g} to {:g})".format(*crossing.window)
        lines.append(f"  {crossing.quantity:4} {name:12} {found}")
    return lines


def _write(path: Path, header: str, rows: Iterable[Sequence[object]]) -> None:
    with replacing(path) as draft, open(draft, "w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(header.split(","))
        writer.writerows(["nan" if cell is None else cell for cell in row] for row in rows)


def write_csv_files(
    folder: Path, ensembles: list[Ensemble], crossings: dict[Family, list[Crossing]]
) -> None:
    _write(
        folder / "summary.csv",
        "L,h,epsilon,samples,r,r_err,S,S_err,z2,z2_err,failed,pending,n,target",
        (
            (
                *(e.point.L, e.point.h, e.point.epsilon, e.samples),
                *(number for quantity in QUANTITIES for number in e.estimate(quantity)),
                *(len(e.failures), e.pending, e.dimension, e.point.target),
            )
            for e in ensembles
        ),
    )
    _write(
        folder / "crossings.csv",
        "quantity,order,L,h_c,h_c_err,status,epsilon,target,h_low,h_high,chi2,dof",
        (
            (
                *(c.quantity, c.order, f"{c.L:g}", *c.estimate, c.status),
                *(family.epsilon, family.target, *(c.window or (None, None)), *c.misfit),
            )
            for family, found in crossings.items()
            for c in found
        ),
    )
    _write(
        folder / "exponents.csv",
        "quantity,against,h,exponent,exponent_err,epsilon,target",
        (
            (e.quantity, e.against, e.h, *e.estimate, family.epsilon, family.target)
            for family in crossings
            for e in family.exponents()
        ),
    )
