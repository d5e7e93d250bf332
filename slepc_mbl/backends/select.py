"""Choose the backend, or say why CUDA can't be used, and see what room it has."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec

from mpi4py import MPI
from petsc4py import PETSc

from slepc_mbl.backends.cpu import CPU, Backend
from slepc_mbl.errors import InputError, first_line
from slepc_mbl.machine.gpus import count_gpus
from slepc_mbl.machine.memory import Machine, room_for_one_of
from slepc_mbl.machine.ranks import place_on_node
from slepc_mbl.parallel.layout import MAX_INDEX
from slepc_mbl.request import BLOCK, Request

_INSTALL = 'Run `run/setup --gpu`, or `pip install ".[cuda]"`'


def cuda_obstacle(through_petsc: bool = False) -> str | None:
    if through_petsc and not PETSc.Sys.hasExternalPackage("cuda"):
        return (
            "this PETSc was built without CUDA, which the paper's method needs. Take -mbl_solver "
            f"{BLOCK}, which doesn't, or build one with `run/setup --cuda`"
        )
    if find_spec("cupy") is None:
        return f"CuPy is not installed. {_INSTALL}"
    gpus = count_gpus()
    if gpus is None:
        return "no working NVIDIA driver was found. Run on a GPU node, where `nvidia-smi` works"
    if gpus == 0:
        return (
            "the driver sees no GPU. Ask the scheduler for one (--gpus-per-node), and check "
            "CUDA_VISIBLE_DEVICES"
        )
    return None


def _gpu(through_petsc: bool, number: int | None) -> Backend:
    if import_module("cupy").__version__.startswith("13."):  # it doesn't find pip's CUDA by itself
        for library in ("nvrtc", "cublas", "cusolver"):
            import_module("cuda.pathfinder").load_nvidia_dynamic_lib(library)
    if through_petsc:
        return import_module("slepc_mbl.plugin.cuda").PetscGpu()
    if number is None and (chosen := PETSc.Options().getInt("device_select", -1)) >= 0:
        number = chosen
    if number is None and MPI.COMM_WORLD.size > 1:
        number = MPI.COMM_WORLD.rank % (count_gpus() or 1)
    return import_module("slepc_mbl.backends.cuda").CudaBackend(number)


def select_backend(
    request: Request,
    fallback: bool,
    comm: MPI.Intracomm,
    notify: Callable[[str], None],
    gpu: int | None = None,
) -> Backend:
    """Collective: if any rank can't use CUDA, none does."""
    if request.device == "cpu":
        return CPU
    through_petsc = request.traits.takes_petsc_matrix
    backend, obstacle = CPU, next(filter(None, comm.allgather(cuda_obstacle(through_petsc))), None)
    if obstacle is None:
        try:
            backend = _gpu(through_petsc, gpu)
        except MemoryError:
            obstacle = "the GPU's memory is full. See with nvidia-smi which program uses it"
        except Exception as error:  # CuPy, its compiler and the driver each have their own
            cause = first_line(error.__cause__ or error)
            obstacle = f"our kernels can't be loaded ({cause}). {_INSTALL}"
        obstacle = next(filter(None, comm.allgather(obstacle)), None)
    if obstacle is None:
        return backend
    if not fallback:
        raise InputError(f"CUDA can't be used: {obstacle}. Or use -mbl_device cpu.")
    notify(f"Running on the CPU, because {obstacle}.")
    return CPU


def survey(comm: MPI.Intracomm, backend: Backend) -> Machine:
    """Collective. The rank with the least room stands for all."""
    neighbours = place_on_node(comm)[1]
    # A scheduler may show each rank only its own GPU, so their number says nothing.
    sharing = comm.allgather(backend.identity).count(backend.identity)
    return Machine(
        ranks=comm.size,
        host_bytes=comm.allreduce(room_for_one_of(neighbours), MPI.MIN),
        device_bytes=comm.allreduce(backend.free_bytes() / sharing, MPI.MIN),
        max_index=MAX_INDEX,
        limits_whole_basis=PETSc.Sys.getVersion() < (3, 20),
        ranks_on_a_gpu=comm.allreduce(sharing, MPI.MAX) if backend.identity else 0,
        most_rows=backend.most_rows,
    )
