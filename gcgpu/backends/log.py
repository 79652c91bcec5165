"""The logger `gcgpu`, on which only the first rank speaks."""

import logging

from .communicator import Communicator

logger = logging.getLogger("gcgpu")


def tell(comm: Communicator, message: str, *values: object, routine: bool = False) -> None:
    """News, at INFO. The command line shows `routine` news, such as a step, only now and then."""
    if comm.rank == 0:
        logger.info(message, *values, extra={"routine": routine})


def advise(comm: Communicator, message: str, *values: object) -> None:
    if comm.rank == 0:
        logger.warning(message, *values)
