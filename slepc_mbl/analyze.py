"""`python -m slepc_mbl.analyze FILE… [--out DIR]`: ensemble means, crossings and figures."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from slepc_mbl.analysis import tables
from slepc_mbl.analysis.averages import merge, refuse_mixed_models
from slepc_mbl.analysis.crossings import Window, find_crossings
from slepc_mbl.analysis.curves import families
from slepc_mbl.analysis.figures import write_figures
from slepc_mbl.errors import InputError
from slepc_mbl.machine.launcher import place_in_launch
from slepc_mbl.storage.reader import load


def _analyze(paths: Sequence[str], folder: Path, window: Window) -> None:
    files = {path: load(path) for path in paths}
    refuse_mixed_models(files)
    ensembles = merge(list(files.values()))
    notes = tables.failure_lines(ensembles, with_reasons=True) + tables.coverage_lines(ensembles)
    print(*tables.summary_lines(ensembles), *notes, sep="\n")
    if not any(ensemble.samples for ensemble in ensembles):
        raise InputError("No sample has finished, so there is nothing to average. Resume the run.")
    crossings = {family: find_crossings(family, window) for family in families(ensembles)}
    for family, found in crossings.items():
        print("", *tables.crossing_lines(family, found), sep="\n")
    if not crossings:
        print("\nNo figures: they need values of h. Label given fields with -mbl_h.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tables.write_csv_files(folder, ensembles, crossings)
        for family, found in crossings.items():
            label = tables.energy_label(family.epsilon, family.target)
            write_figures(folder, f"_{label}" if len(crossings) > 1 else "", family, found)
    except OSError as error:
        raise InputError(f"{folder} can't be written: {error.strerror}. Change --out.") from None
    print(f"\nWritten to {folder}{os.sep}")


def main(arguments: Sequence[str] | None = None) -> int:
    if place_in_launch()[0] > 0:
        return 0  # started under mpirun by habit; one copy does the work
    parser = argparse.ArgumentParser(
        prog="python -m slepc_mbl.analyze",
        description="Merge results files; print and plot ensemble means and their crossings.",
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help="results, finished or in progress")
    parser.add_argument("--out", default="analysis", metavar="DIR", help="default: %(default)s")
    parser.add_argument(
        "--window",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="the range of h for the cubic fits; by default, centred on each crossing",
    )
    options = parser.parse_args(arguments)
    if options.window and not options.window[0] < options.window[1]:
        parser.error("--window needs LOW < HIGH")
    try:
        _analyze(options.files, Path(options.out), options.window and tuple(options.window))
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
