"""Watches an iteration: its history, the user's callback, the log, the progress bar, checkpoints and signals."""

import contextlib
import math
import signal
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..arrays import Floats
from ..backends.communicator import Communicator
from ..backends.log import tell
from ..solvers.loop import Progress
from .checkpoint import Checkpoint
from .signals import deferring

_USUAL_GAIN = 1e-3  # the default tolerance over the first estimate, roughly


class Monitor:
    def __init__(self, comm: Communicator, tol: float, callback: Callable[[Progress], Any] | None) -> None:
        self.history: list[Progress] = []
        self._comm, self._tol, self._callback = comm, tol, callback
        self._has_callback = bool(comm.max(callback is not None))  # it may be given on one rank alone
        self._bar: Any = None
        self._tolerance: float | None = None
        self._save: Callable[[], None] | None = None
        self._every, self._saved_at, self._signal = math.inf, time.monotonic(), 0

    def observe(self, progress: Progress) -> None:
        self.history.append(progress)
        tell(self._comm, "%s" + f", tol {self._tol:g}" * (progress.level is None), _describe(progress), routine=True)
        if self._bar is not None:
            self._draw(progress)
        if self._has_callback:
            try:
                with self._comm.together():
                    if self._callback is not None:
                        self._callback(progress)
            except BaseException:
                self.save()
                raise
        if self._save is not None:
            is_due = time.monotonic() - self._saved_at >= self._every
            is_due, received = self._comm.maxima(np.array([is_due, self._signal], dtype=float))
            if is_due or received:
                self.save()
            self._obey(int(received))

    def save(self) -> None:
        """Write the checkpoint, if there is one, unless the iterate is worse than useless."""
        if self._save is not None and self.history and math.isfinite(self.history[-1].residual):
            self._save()
            self._saved_at = time.monotonic()

    def save_to(self, checkpoint: Checkpoint, every: float, state: Callable[[], Floats]) -> None:
        self._save = lambda: checkpoint.save(state(), self.history[-1].iteration, self.history)
        self._every, self._saved_at = every, time.monotonic()

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Signals take effect after the step in hand, when all ranks can save."""

        def note(number: int, frame: Any) -> None:
            if number == self._signal == signal.SIGINT and self._comm.size == 1:
                raise KeyboardInterrupt  # the user has asked twice
            self._signal = number

        with deferring(note):
            yield
        self._obey(int(self._comm.max(self._signal)))  # one that came after the last step

    @contextlib.contextmanager
    def showing(self, name: str, tolerance: float | None) -> Iterator[None]:
        """A bar that fills with the digits gained towards `tol`, or towards the tolerance."""
        from tqdm import tqdm

        self._tolerance = tolerance
        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        with tqdm(total=1.0, desc=name, bar_format=layout, miniters=0) as self._bar:
            yield

    def _draw(self, progress: Progress) -> None:
        course = [step.distance if step.level is None else step.estimate or math.inf for step in self.history]
        first, done = next((each for each in course if each < math.inf), 1.0), 1.0
        goal = self._tol if progress.level is None else self._tolerance or first * _USUAL_GAIN
        if not course[-1] <= goal:
            gained = math.log(first / course[-1]) if course[-1] < first else 0.0
            done = gained and gained / math.log(first / goal)
        self._bar.set_postfix_str(_describe(progress), refresh=False)
        self._bar.update(max(0.0, min(done, 1 - 1e-12) - self._bar.n))

    def _obey(self, number: int) -> None:
        """End as the signal would have, if there was one."""
        if number:
            tell(self._comm, "stopped by %s. The same call goes on from the checkpoint", signal.Signals(number).name)
            raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)


def _describe(progress: Progress) -> str:
    if progress.level is None:
        return f"iteration {progress.iteration:,}, distance {progress.distance:.1e}"
    estimate = "" if progress.estimate is None else f", estimate {progress.estimate:.2g}"
    return f"level {progress.level}, {progress.nodes:,} nodes{estimate}"
