"""What the commands print, once, however many ranks run them."""

import io
import logging
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, redirect_stderr, redirect_stdout, suppress
from datetime import timedelta
from typing import Any

from ..backends.communicator import Communicator
from ..backends.log import logger

_ROUTINE_EVERY = 10.0  # seconds


class Console:
    """Results go to standard output, and all else to standard error. Only rank 0 speaks."""

    def __init__(self, comm: Communicator | None = None) -> None:
        self.comm = comm or Communicator()
        self._warned: set[str] = set()
        self._log = _Log(self)
        if isinstance(sys.stdout, io.TextIOWrapper):  # a file's name may not fit the terminal's encoding
            sys.stdout.reconfigure(errors="backslashreplace")

    def say(self, text: str = "") -> None:
        if self.comm.rank == 0:
            print(text, flush=True)

    def complain(self, text: str) -> None:
        if self.comm.rank == 0:
            bars = sys.modules.get("tqdm")
            with bars.tqdm.external_write_mode(sys.stderr) if bars else nullcontext():
                print(f"gcgpu: {text}", file=sys.stderr, flush=True)

    def table(self, columns: Sequence[tuple[str, int]], rows: Iterable[Sequence[str]]) -> None:
        """A Markdown table, each row as soon as it is known. A column has a title and a width, negative for text."""
        widths = [max(len(title), abs(width), 2) for title, width in columns]  # a rule needs a colon and a dash
        pads = [str.ljust if width < 0 else str.rjust for _, width in columns]

        def say_row(cells: Iterable[str]) -> None:
            padded = (pad(cell, width) for cell, pad, width in zip(cells, pads, widths, strict=True))
            self.say(f"| {' | '.join(padded)} |")

        for number, row in enumerate(rows):
            if number == 0:
                say_row(title for title, _ in columns)
                say_row(pad(":", width, "-") for pad, width in zip(pads, widths, strict=True))
            say_row(row)

    @contextmanager
    def muting_other_ranks(self) -> Iterator[None]:
        """For code that prints by itself, as argparse does."""
        if self.comm.rank == 0:
            yield
        else:
            with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
                yield

    @contextmanager
    def showing_warnings(self) -> Iterator[None]:
        """Show each warning once, on one line."""
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = self._warn
            yield

    @contextmanager
    def showing_log(self, progress: bool | None) -> Iterator[None]:
        """Show what the logger `gcgpu` hears. Steps go now and then to a log that has no progress bar."""
        self._log.shows_routine, level = progress is None and not sys.stderr.isatty(), logger.level
        logger.addHandler(self._log)
        logger.setLevel(logging.INFO)
        try:
            yield
        finally:
            logger.removeHandler(self._log)
            logger.setLevel(level)

    @contextmanager
    def keeping_advice(self) -> Iterator[list[str]]:
        """The logger's warnings, kept back for a summary."""
        kept: list[str] = []
        self._log.kept = kept
        try:
            yield kept
        finally:
            self._log.kept = None

    def _warn(self, message: Warning | str, *_: Any, **__: Any) -> None:
        text = " ".join(str(message).split())
        if text not in self._warned:
            self._warned.add(text)
            self.complain(f"warning: {text}")


class _Log(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self.shows_routine = False
        self.kept: list[str] | None = None
        self._console, self._advised = console, set[str]()
        self._start = self._last_routine = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        now, text = time.monotonic(), record.getMessage()
        if getattr(record, "routine", False):
            if not self.shows_routine or now - self._last_routine < _ROUTINE_EVERY:
                return
            self._last_routine = now
        if record.levelno < logging.WARNING:
            with suppress(OSError):  # a log that nobody reads must not cost the solve
                self._console.complain(f"[{timedelta(seconds=round(now - self._start))}] {text}")
        elif self.kept is not None:
            self.kept.append(text)
        elif record.msg not in self._advised:  # a study would repeat it for each grid
            self._advised.add(record.msg)
            self._console.complain(f"warning: {text}")
