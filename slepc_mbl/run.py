"""`[mpirun] python -m slepc_mbl.run`: solve an ensemble and store it. `-help` lists the options."""

import sys
import warnings

from slepc_mbl.machine.process import preset_one_blas_thread, print_any_text


def main() -> int:
    preset_one_blas_thread()
    print_any_text()
    # mpi4py would say this on every rank; read_settings says it once.
    warnings.filterwarnings("ignore", "suspicious MPI execution environment")
    # Imported only now: these load NumPy and start MPI.
    from slepc_mbl.cli.ending import Ending
    from slepc_mbl.cli.startup import read_settings, start_petsc

    with Ending() as ending:
        settings = read_settings(sys.argv[1:])
        if settings is None:
            return 0
        ending.options = settings.options
        start_petsc(settings)
        from slepc_mbl.cli.session import run_session

        return run_session(settings, ending)
    return 2  # a refusal, which `ending` has explained


if __name__ == "__main__":
    sys.exit(main())
