"""From a kernel's Python source to a function that the CUDA driver has loaded.

Numba links through nvJitLink. A CUDA build of PETSc brings the site's copy of that library into
the process, and Numba then takes that one. If it is older than Numba's compiler, it refuses the
code. Our kernels call no other code, so the compiler's own assembler can then finish them alone.
"""

from __future__ import annotations

import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from cuda.bindings.nvjitlink import nvJitLinkError
from cuda.pathfinder import load_nvidia_dynamic_lib
from numba import cuda
from numba.cuda.cudadrv.driver import driver

from slepc_mbl.errors import InputError


def find_assembler() -> Path | None:
    """The ptxas that came with Numba's compiler."""
    compiler = Path(load_nvidia_dynamic_lib("nvvm").abs_path or "/")
    return next((found for up in compiler.parents[:3] for found in up.glob("bin/ptxas")), None)


def _linked(kernel: Any, signature: tuple[Any, ...]) -> tuple[bytes, str]:
    kernel.compile(signature)
    compiled = kernel.overloads[signature]
    return compiled.library.get_cubin().code, compiled.entry_name


def _assembled(assembler: Path, kernel: Any, signature: tuple[Any, ...]) -> tuple[bytes, str]:
    capability = cuda.get_current_device().compute_capability
    ptx, _ = cuda.compile_ptx(kernel.py_func, signature, cc=capability)
    with tempfile.TemporaryDirectory() as folder:
        source, binary = Path(folder, "kernel.ptx"), Path(folder, "kernel.cubin")
        source.write_text(ptx)
        architecture = "-arch=sm_{}{}".format(*capability)
        subprocess.run([assembler, architecture, source, "-o", binary], check=True)
        return binary.read_bytes(), re.findall(r"\.entry (\w+)", ptx)[0]


def _binary(kernel: Any, signature: tuple[Any, ...]) -> tuple[bytes, str]:
    try:
        return _linked(kernel, signature)
    except (nvJitLinkError, RuntimeError) as error:  # the latter from before CUDA 12.3
        if (assembler := find_assembler()) is None:
            raise InputError(
                f"Our CUDA kernels can't be linked ({str(error).splitlines()[0]}). The nvJitLink "
                "that PETSc loaded is probably older than Numba's compiler, which has no ptxas to "
                'stand in. Run `pip install "numba-cuda[cu12]"`, or load CUDA 12.9 or later.'
            ) from None
    return _assembled(assembler, kernel, signature)


@cache
def load(kernel: Any, signature: tuple[Any, ...]) -> int:
    """The driver's handle, which lasts as long as the process does."""
    binary, name = _binary(kernel, signature)
    return int(driver.cuModuleGetFunction(driver.cuModuleLoadData(binary), name.encode()))
