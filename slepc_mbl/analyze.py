"""`python -m slepc_mbl.analyze FILE… [--out DIR]`: ensemble means, crossings and figures."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from slepc_mbl.analysis import summary
from slepc_mbl.analysis.averages import Ensemble
from slepc_mbl.analysis.crossings import Window
from slepc_mbl.analysis.curves import families
from slepc_mbl.analysis.figures import write_figures
from slepc_mbl.analysis.files import write_csv_files
from slepc_mbl.analysis.findings import Findings
from slepc_mbl.analysis.table import read_ensembles
from slepc_mbl.errors import InputError, lost_output
from slepc_mbl.machine.process import print_any_text


def _write(folder: Path, ensembles: list[Ensemble], findings: list[Findings]) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write_csv_files(folder, ensembles, findings)
        write_figures(folder, findings)
    except OSError as error:
        raise InputError(f"{folder} can't be written: {error.strerror}. Change --out.") from None


def _analyze(paths: Sequence[str], folder: Path, window: Window, plain: bool) -> None:
    ensembles, notes = read_ensembles(paths)
    lines = summary.summary_lines(ensembles, plain)
    lines += summary.failure_lines(ensembles, with_reasons=True) + notes
    try:
        if not any(ensemble.samples for ensemble in ensembles):
            raise InputError("No sample has finished: there is nothing to average. Resume the run.")
        findings = [Findings.of(family, window) for family in families(ensembles, plain)]
        for found in findings:
            lines += ["", *summary.crossing_lines(found), "", *summary.collapse_lines(found)]
        if not findings:
            lines += ["", "No figures: they need values of h. Label given fields with -mbl_h."]
        _write(folder, ensembles, findings)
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
        help="the widest range of h for the fits; by default, centred on each crossing",
    )
    parser.add_argument(
        "--plain", action="store_true", help="print, plot and fit plain means, not controlled ones"
    )
    options = parser.parse_args(arguments)
    if options.window and not options.window[0] < options.window[1]:
        parser.error("--window needs LOW < HIGH")
    try:
        _analyze(
            options.files,
            Path(os.path.expanduser(options.out)),
            options.window and tuple(options.window),
            options.plain,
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
