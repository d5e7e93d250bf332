"""`python -m slepc_mbl.analyze FILE… [--out DIR]`: ensemble means, crossings and figures."""

from __future__ import annotations

import argparse
import gc
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from slepc_mbl.analysis import summary
from slepc_mbl.analysis.averages import Ensemble
from slepc_mbl.analysis.curves import families
from slepc_mbl.analysis.decay import fit_decay
from slepc_mbl.analysis.figures import write_figures, write_quench_figures
from slepc_mbl.analysis.files import Folder, write_csv_files, write_quench_files
from slepc_mbl.analysis.findings import Findings
from slepc_mbl.analysis.fitting import Window
from slepc_mbl.analysis.progress import Track, tracking
from slepc_mbl.analysis.table import read_ensembles
from slepc_mbl.campaign import EIGENPAIRS, LEVELS, QUENCH
from slepc_mbl.errors import InputError, lost_output
from slepc_mbl.machine.process import print_any_text

Say = Callable[..., None]


@contextmanager
def _writing(folder: Path) -> Iterator[Folder]:
    try:
        yield Folder(folder)
    except OSError as error:
        raise InputError(f"{folder} can't be written: {error.strerror}. Change --out.") from None


def _of_eigenpairs(
    ensembles: list[Ensemble], folder: Path, window: Window, plain: bool, say: Say, track: Track
) -> None:
    findings = []
    for family in track("Fitting energy", families(ensembles, plain)):
        findings.append(found := Findings.of(family, window))
        say("", *summary.crossing_lines(found), "", *summary.collapse_lines(found))
    if not findings:
        say("", "No figures: they need values of h. Label given fields with -mbl_h.")
    if lines := summary.thouless_lines(ensembles):
        say(*lines)
    with _writing(folder) as ours:
        write_csv_files(ours, ensembles, findings)
        write_figures(ours, findings, track)


def _of_quenches(
    ensembles: list[Ensemble], folder: Path, window: Window, _plain: bool, say: Say, track: Track
) -> None:
    decays = [fit_decay(each, window) for each in track("Fitting point", ensembles) if each.samples]
    say("", *summary.decay_lines(decays))
    with _writing(folder) as ours:
        write_quench_files(ours, decays)
        write_quench_figures(ours, decays, track)


_REPORTS = {EIGENPAIRS: _of_eigenpairs, LEVELS: _of_eigenpairs, QUENCH: _of_quenches}


def _analyze(paths: Sequence[str], folder: Path, window: Window, plain: bool, track: Track) -> None:
    lost: list[OSError] = []

    def say(*lines: str) -> None:
        try:
            print(*lines, sep="\n", flush=True)
        except OSError as error:  # raised last, so that `| head` can't cost the files
            lost.append(error)

    ensembles, notes = read_ensembles(paths, track)
    failures = summary.failure_lines(ensembles, with_reasons=True)
    say(*summary.summary_lines(ensembles, plain), *failures, *notes)
    if not any(ensemble.samples for ensemble in ensembles):
        raise InputError("No sample has finished: there is nothing to average. Resume the run.")
    assert ensembles[0].physics is not None
    _REPORTS[ensembles[0].physics.task](ensembles, folder, window, plain, say, track)
    say("", f"Written to {folder}{os.sep}")
    if lost:
        raise lost[0]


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
        help="the widest range of h for the fits, which by default lie around each crossing; for "
        "quenches, the range of t for the power law, which by default is the last "
        "decade of the decay",
    )
    parser.add_argument(
        "--plain", action="store_true", help="print, plot and fit plain means, not controlled ones"
    )
    options = parser.parse_args(arguments)
    if options.window and not options.window[0] < options.window[1]:
        parser.error("--window needs LOW < HIGH")
    try:
        with tracking() as track:
            _analyze(
                options.files,
                Path(os.path.expanduser(options.out)),
                options.window and tuple(options.window),
                options.plain,
                track,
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
    gc.freeze()  # or every collection would go through the libraries again
    gc.set_threshold(100_000)  # figures are made of many small objects
    sys.exit(main())
