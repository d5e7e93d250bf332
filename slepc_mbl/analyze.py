"""`python -m slepc_mbl.analyze FILE… [--out DIR]`: ensemble means, crossings and figures."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from slepc_mbl.analysis import summary as tables
from slepc_mbl.analysis.averages import Ensemble, merge
from slepc_mbl.analysis.crossings import Crossing, Window, find_crossings
from slepc_mbl.analysis.curves import Family, families
from slepc_mbl.analysis.figures import write_figures
from slepc_mbl.analysis.models import refuse_mixed_models
from slepc_mbl.errors import InputError, lost_output
from slepc_mbl.machine.streams import print_any_text
from slepc_mbl.storage.reader import load


def _write(
    folder: Path, ensembles: list[Ensemble], crossings: dict[Family, list[Crossing]]
) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tables.write_csv_files(folder, ensembles, crossings)
        for family, found in crossings.items():
            label = tables.energy_label(family.epsilon, family.target)
            write_figures(folder, f"_{label}" if len(crossings) > 1 else "", family, found)
    except OSError as error:
        raise InputError(f"{folder} can't be written: {error.strerror}. Change --out.") from None


def _analyze(paths: Sequence[str], folder: Path, window: Window) -> None:
    files = {path: load(path) for path in {os.path.realpath(p): p for p in paths}.values()}
    refuse_mixed_models(files)
    ensembles = merge(list(files.values()))
    lines = tables.summary_lines(ensembles) + tables.failure_lines(ensembles, with_reasons=True)
    lines += tables.coverage_lines(ensembles, {results.physics.nev for results in files.values()})
    try:
        if not any(ensemble.samples for ensemble in ensembles):
            raise InputError("No sample has finished: there is nothing to average. Resume the run.")
        crossings = {family: find_crossings(family, window) for family in families(ensembles)}
        for family, found in crossings.items():
            lines += ["", *tables.crossing_lines(family, found)]
        if not crossings:
            lines += ["", "No figures: they need values of h. Label given fields with -mbl_h."]
        _write(folder, ensembles, crossings)
        lines += ["", f"Written to {folder}{os.sep}"]
    finally:
        print(*lines, sep="\n", flush=True)  # last, so that `| head` can't cost the files


def main(arguments: Sequence[str] | None = None) -> int:
    print_any_text()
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
        help="the widest range of h for the cubic fits; by default, centred on each crossing",
    )
    options = parser.parse_args(arguments)
    if options.window and not options.window[0] < options.window[1]:
        parser.error("--window needs LOW < HIGH")
    try:
        _analyze(
            options.files,
            Path(os.path.expanduser(options.out)),
            options.window and tuple(options.window),
        )
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 1
    except OSError as error:
        if not (message := lost_output(error)):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Python flushes again at exit
        print(f"Error: {message}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
