"""The container of saved solutions and checkpoints: an .npz file with a JSON header, and no pickle.

Arrays pass through in pieces, so that no rank ever holds a whole one.
"""

import json
import math
import os
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from itertools import groupby
from operator import itemgetter
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ..backends.communicator import Communicator
from ..solvers.loop import Progress
from .files import PathLike, replacing


@dataclass(frozen=True)
class Format:
    """A kind of archive, and the newest version of it that this release reads and writes."""

    name: str
    version: int


def write_archive(
    path: PathLike,
    kind: Format,
    header: Mapping[str, Any],
    arrays: Mapping[str, Sequence[np.ndarray]],
    comm: Communicator,
) -> None:
    """Write one file from all ranks. A failure is raised on every rank.

    Each array is a list of parts. The file holds every rank's first part, then every rank's second, and so on.
    """
    lengths = comm.allgather({name: sum(map(len, parts)) for name, parts in arrays.items()})
    pieces = (
        (name, piece)
        for name, parts in arrays.items()
        for part in parts
        for piece in comm.collect(np.ascontiguousarray(part))
    )
    failure = None
    if comm.rank == 0:
        try:
            text = np.array(json.dumps({"format": kind.name, "version": kind.version, **header}))
            with replacing(path) as draft, zipfile.ZipFile(draft, "w") as file:
                _write_array(file, "header", text.dtype, (), [text])
                for name, group in groupby(pieces, key=itemgetter(0)):
                    like = arrays[name][0]
                    shape = (sum(length[name] for length in lengths), *like.shape[1:])
                    _write_array(file, name, like.dtype, shape, map(itemgetter(1), group))
        except Exception as error:
            failure = error
    for _ in pieces:  # the other ranks send here, and after a failure rank 0 must still receive
        pass
    with comm.together():
        if failure:
            raise failure


def _write_array(
    file: zipfile.ZipFile, name: str, dtype: np.dtype, shape: tuple[int, ...], pieces: Iterable[np.ndarray]
) -> None:
    # ZipInfo's fixed date makes equal contents give equal files.
    with file.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
        npy.write_array_header_1_0(member, {"descr": dtype.str, "fortran_order": False, "shape": shape})
        for piece in pieces:
            member.write(piece.astype(dtype, copy=False).reshape(-1).view(np.uint8).data)


class Archive:
    """An archive open for reading. Whatever is wrong with its contents is a ValueError that names the file."""

    def __init__(self, file: IO[bytes], path: PathLike, kind: Format) -> None:
        self._path = os.fspath(path)
        self._size = os.fstat(file.fileno()).st_size
        foreign = ValueError(f"{self._path} is not a {kind.name}; check the name of the file")
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        with self.decoding():
            self._zip = zipfile.ZipFile(file)
        if "header.npy" not in self._zip.namelist():
            raise foreign
        with self.decoding():
            self.header: dict[str, Any] = json.loads(self.read("header", "U", ()).item())
            name, version = self.header["format"], int(self.header["version"])
        if name != kind.name:
            raise ValueError(f"{self._path} is not a {kind.name} but a {name}; check the name of the file")
        if version > kind.version:
            raise ValueError(
                f"{self._path} was written by a newer gcgpu, in version {version} of the format, and this one reads "
                f"up to version {kind.version}; upgrade gcgpu"
            )

    @contextmanager
    def decoding(self) -> Iterator[None]:
        """Report any failure in the block as damage: zipfile and NumPy raise a dozen types on a corrupt file."""
        try:
            yield
        except (MemoryError, _DamageError):
            raise
        except Exception as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error) or "it ends early"
            raise _DamageError(f"{self._path} is damaged ({cause}); restore it from a copy, or solve again") from error

    def read(self, name: str, kind: str, shape: tuple[int | None, ...]) -> np.ndarray:
        """A whole array, which must have this dtype kind and shape. None stands for any length."""
        with self.decoding(), self._open(name, kind, shape) as (member, dtype, found):
            return _read_items(member, dtype, math.prod(found)).reshape(found)

    def length(self, name: str) -> int:
        with self.decoding(), self._open(name, "f", (None,)) as (_, _, shape):
            return shape[0]

    def read_pieces(self, name: str, lengths: Sequence[int]) -> Iterator[np.ndarray]:
        """A vector of floats, in pieces of these lengths."""
        with self.decoding(), self._open(name, "f", (sum(lengths),)) as (member, dtype, _):
            for length in lengths:
                yield _read_items(member, dtype, length)

    @contextmanager
    def _open(
        self, name: str, kind: str, shape: tuple[int | None, ...]
    ) -> Iterator[tuple[IO[bytes], np.dtype, tuple[int, ...]]]:
        if f"{name}.npy" not in self._zip.namelist():
            raise KeyError(name)
        entry = self._zip.getinfo(f"{name}.npy")
        with self._zip.open(entry) as member:
            npy.read_magic(member)
            found, fortran_order, dtype = npy.read_array_header_1_0(member)
            fits = len(found) == len(shape) and all(want in (None, got) for want, got in zip(shape, found, strict=True))
            if not fits or fortran_order or dtype.kind != kind:
                raise ValueError(f"{name!r} has the wrong type or shape: {dtype} {found}")
            # Only a read to the very end tests the checksum, and no size is believed that the file cannot hold.
            if not member.tell() + math.prod(found) * dtype.itemsize == entry.file_size <= self._size:
                raise ValueError(f"{name!r} has the wrong size")
            yield member, dtype, found


class _DamageError(ValueError):
    """Damage that has been reported already."""


def _read_items(member: IO[bytes], dtype: np.dtype, count: int) -> np.ndarray:
    return np.frombuffer(member.read(count * dtype.itemsize), dtype, count).astype(dtype.newbyteorder("="))


@contextmanager
def open_archive(path: PathLike, kind: Format) -> Iterator[Archive]:
    with open(os.path.expanduser(path), "rb") as file:
        yield Archive(file, path, kind)


def history_table(history: Sequence[Progress], comm: Communicator) -> np.ndarray:
    """This rank's rows of the array "history". All ranks know the same history, so rank 0 gives it all."""
    width = 6 if history and history[0].level is not None else 3
    rows = [astuple(step)[:width] for step in history if comm.rank == 0]
    return np.array(rows, dtype=np.float64).reshape(-1, width)  # None becomes NaN


def read_history(archive: Archive) -> tuple[Progress, ...]:
    def step(iteration: float, residual: float, distance: float, *refining: float) -> Progress:
        if not refining:
            return Progress(int(iteration), residual, distance)
        level, nodes, estimate = refining
        return Progress(
            int(iteration), residual, distance, int(level), int(nodes), None if math.isnan(estimate) else estimate
        )

    with archive.decoding():
        return tuple(step(*row) for row in archive.read("history", "f", (None, None)).tolist())
