"""Run the chosen benchmarks, and print their tables as Markdown."""

from __future__ import annotations

import argparse
from pathlib import Path

from benchmarks import circuits, ensembles, gpus, models, planner, quenches, samples, solvers
from benchmarks.harness import python


def kernels(settings: argparse.Namespace) -> None:
    """H·x and the recurrences' steps beside SciPy's CSR product (1 min)."""
    print(python(["-m", "benchmarks.kernels", settings.device]), end="", flush=True)


def own_physics(_settings: argparse.Namespace) -> None:
    """Users' observables, whole spectra and complex terms (2 min)."""
    print(python(["-m", "benchmarks.own_physics"]), end="", flush=True)


_BY_DEFAULT = {
    "cpu": (
        *(solvers.chebyshev, circuits.circuits, quenches.quench, own_physics),
        solvers.sinvert,
    ),
    "cuda": (gpus.gpu_kernels, gpus.gpu_samples, gpus.gpu_agreement),
}
_FURTHER = (
    *(
        kernels,
        samples.baseline,
        samples.workloads,
        samples.ranks,
        samples.slices,
        solvers.many_pairs,
    ),
    *(solvers.preconditioners, solvers.memory, models.stored, models.models, models.ising),
    planner.planner,
    *(ensembles.ensemble, ensembles.queue, ensembles.storage, quenches.large_quench, samples.large),
)
_SECTIONS = {each.__name__: each for each in (*_BY_DEFAULT["cpu"], *_FURTHER, *_BY_DEFAULT["cuda"])}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="run/benchmark",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog="\n".join(f"{name:16} {section.__doc__}" for name, section in _SECTIONS.items()),
    )
    parser.add_argument("sections", nargs="*", help="by default, those that the manual quotes")
    parser.add_argument("--lengths", type=int, nargs="+", help="L, for the solver sections")
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu", help="for our side")
    parser.add_argument(
        "--baseline", default="448ec22", help="a commit; by default the last release"
    )
    parser.add_argument("--samples", type=int, default=1, help="the fewest for each of our cases")
    parser.add_argument("--strengths", type=float, nargs="+", help="h, for `baseline`")
    parser.add_argument("--out", type=Path, default=Path("results/benchmark"), help="for the plot")
    settings = parser.parse_args()
    if unknown := set(settings.sections) - set(_SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(_SECTIONS)}")
    if settings.device == "cuda":
        probe = "from slepc_mbl.backends.select import cuda_obstacle; print(cuda_obstacle() or '')"
        if obstacle := python(["-c", probe]).strip():
            print(f"Skipped: {obstacle}.")
            return
    settings.out.mkdir(parents=True, exist_ok=True)
    for section in [_SECTIONS[name] for name in settings.sections] or _BY_DEFAULT[settings.device]:
        section(settings)
    if (settings.out / "solvers.jsonl").exists():
        solvers.plot(settings.out)


main()
