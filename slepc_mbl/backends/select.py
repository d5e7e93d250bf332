"""Choose the device, or say why CUDA can't be used, and see what room it has."""

from __future__ import annotations

from collections.abc import Callable
from importlib.util import find_spec

from mpi4py import MPI
from petsc4py import PETSc

from slepc_mbl.backends.cpu import CPU, Backend
from slepc_mbl.errors import REINSTALL_CUDA, InputError, first_line
from slepc_mbl.machine.gpus import count_gpus
from slepc_mbl.machine.memory import Machine, room_for_one_of
from slepc_mbl.machine.ranks import place_on_node
from slepc_mbl.parallel.layout import MAX_INDEX
from slepc_mbl.request import Request


def cuda_obstacle() -> str | None:
    if not PETSc.Sys.hasExternalPackage("cuda"):
        return (
            "this PETSc was built without CUDA. Load one that has it, or build one with "
            "`run/setup --cuda`"
        )
    if find_spec("numba_cuda") is None:
        return 'numba-cuda is not installed. Add it with `pip install ".[cuda]"`'
    gpus = count_gpus()
    if gpus is None:
        return "no working NVIDIA driver was found. Run on a GPU node, where `nvidia-smi` works"
    if gpus == 0:
        return (
            "the driver sees no GPU. Ask the scheduler for one (--gpus-per-node), and check "
            "CUDA_VISIBLE_DEVICES"
        )
    return None


def select_backend(
    request: Request, fallback: bool, comm: MPI.Intracomm, notify: Callable[[str], None]
) -> Backend:
    """Collective: if any rank can't use CUDA, none does."""
    if request.device == "cpu":
        return CPU
    device, obstacle = CPU, next(filter(None, comm.allgather(cuda_obstacle())), None)
    if obstacle is None:
        try:
            from slepc_mbl.backends.cuda import CudaDevice

            device = CudaDevice()
        except Exception as error:  # Numba, its compiler and the driver each have their own
            cause = first_line(error.__cause__ or error)
            obstacle = f"our kernels can't be loaded ({cause}). {REINSTALL_CUDA}"
        obstacle = next(filter(None, comm.allgather(obstacle)), None)
    if obstacle is None:
        return device
    if not fallback:
        raise InputError(f"CUDA can't be used: {obstacle}. Or use -mbl_device cpu.")
    notify(f"Running on the CPU, because {obstacle}.")
    return CPU


def survey(comm: MPI.Intracomm, device: Backend) -> Machine:
    """Collective. The rank with the least room stands for all."""
    neighbours = place_on_node(comm)[1]
    # A scheduler may show each rank only its own GPU, so their number says nothing.
    sharing = comm.allgather(device.identity).count(device.identity)
    return Machine(
        ranks=comm.size,
        host_bytes=comm.allreduce(room_for_one_of(neighbours), MPI.MIN),
        device_bytes=comm.allreduce(device.free_bytes() / sharing, MPI.MIN),
        max_index=MAX_INDEX,
        limits_whole_basis=PETSc.Sys.getVersion() < (3, 20),
        ranks_on_a_gpu=comm.allreduce(sharing, MPI.MAX) if device.identity else 0,
    )
