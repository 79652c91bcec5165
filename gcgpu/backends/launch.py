"""Finds the communicator that a call or a launcher asks for, and starts MPI only if there is one."""

import os
from typing import Any

from ..errors import BackendError
from .communicator import Communicator


def communicator_of(mpi_comm: Any, cuda_aware: bool = False) -> Communicator:
    if mpi_comm is None:
        return Communicator()
    if not hasattr(mpi_comm, "Allreduce"):
        raise ValueError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {mpi_comm!r:.80}")
    if mpi_comm.Get_size() == 1:
        return Communicator()
    from .mpi import MpiCommunicator

    return MpiCommunicator.of(mpi_comm, cuda_aware)


def launched_comm() -> Any:
    """COMM_WORLD if a launcher started several ranks, and otherwise None, without starting MPI."""
    if os.environ.get("GCGPU_MPI", "").lower() in ("0", "no", "off", "false") or _is_in_srun_shell():
        return None
    sizes = [os.environ.get(name, "") for name in _SIZE_VARIABLES]
    size = next((int(size) for size in sizes if size.isdecimal()), None)
    if size == 1 or (size is None and "PMIX_RANK" not in os.environ):
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise BackendError(
            f"a run on several ranks needs mpi4py ({error}). Install it: pip install mpi4py. {_OPT_OUT}"
        ) from None
    if size is not None and MPI.COMM_WORLD.Get_size() != size:
        raise BackendError(
            f"the launcher started {size} ranks, but mpi4py sees {MPI.COMM_WORLD.Get_size()}. "
            f"Use the mpiexec of the MPI library that mpi4py loads, or srun's matching --mpi option. {_OPT_OUT}"
        )
    return MPI.COMM_WORLD


def _is_in_srun_shell() -> bool:
    """The shell of `srun --pty` has a whole step's variables. Ranks launched from it inherit them, but no terminal."""
    return "SLURM_PTY_PORT" in os.environ and (os.isatty(0) or os.isatty(2))


_OPT_OUT = "For tasks that are independent, set GCGPU_MPI=0"
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
