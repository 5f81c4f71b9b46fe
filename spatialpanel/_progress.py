"""One line of progress for any public call that runs long.

The outermost call starts a thread that writes the line, so it moves even within one long
factorisation. The work only notes its stage, and how far any loop has come.
"""

import inspect
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from functools import partial, wraps
from types import FrameType
from typing import Any, TypeVar, cast

from tqdm import tqdm

from spatialpanel._checks import check_flags

Item = TypeVar("Item")
Public = TypeVar("Public", bound=Callable[..., Any])
SECONDS_BEFORE_LINE, _SECONDS_BETWEEN, _SECONDS_IN_LOGS = 2.0, 0.5, 30.0


class _Setting(AbstractContextManager[Any]):
    """Takes effect at once, and is undone at the end of any ``with`` block."""

    shows = os.environ.get("SPATIALPANEL_PROGRESS") != "0"

    def __init__(self, show: bool) -> None:
        self._before, _Setting.shows = _Setting.shows, show

    def __exit__(self, *error: object) -> None:
        _Setting.shows = self._before

    def _ipython_display_(self) -> None:
        """A notebook has nothing to show."""


def progress(show: bool) -> AbstractContextManager[Any]:
    """Show or silence the progress of all calls: from now on, or within a ``with`` block.

    A call that runs past two seconds writes its stage and its time to ``sys.stderr``. The
    environment variable ``SPATIALPANEL_PROGRESS=0`` silences it from the start, in workers too.

    Parameters
    ----------
    show : bool
        Whether to show progress.

    Returns
    -------
    context manager

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> panel = {"w": w, "entity": "state", "time": "year"}
    >>> with sp.progress(False):
    ...     res = sp.SpatialLag.from_formula("gsp ~ emp", data, **panel).fit()
    """
    check_flags(show=show)
    return _Setting(bool(show))


class _Line:
    """What one outermost call has reached."""

    def __init__(self, name: str) -> None:
        self.name, self.stage, self.is_shown = name, "", True
        self.loop: tuple[int, int, str, float] | None = None  # done, total, unit, and its start
        self.ended, self.outcome, self._start = threading.Event(), "stopped", time.monotonic()

    def _text(self) -> str:
        now = time.monotonic()
        if (loop := self.loop) is not None:
            # A log may have any encoding, so the bar is in ASCII.
            return tqdm.format_meter(*loop[:2], now - loop[3], None, self.name, " #", loop[2])
        return f"{self.name}: {self.stage or 'working'} [{tqdm.format_interval(now - self._start)}]"

    def watch(self) -> None:
        if self.ended.wait(SECONDS_BEFORE_LINE):
            return
        with suppress(OSError, ValueError, AttributeError):  # a closed stream must not stop a fit
            stream, has_written = sys.stderr, False
            is_live = stream.isatty() or "ipykernel" in sys.modules
            log = partial(print, file=stream, flush=True)
            write = tqdm.status_printer(stream) if is_live else log
            while self.is_shown and not (has_written and self.ended.is_set()):
                write(self._text())
                has_written = True
                self.ended.wait(_SECONDS_BETWEEN if is_live else _SECONDS_IN_LOGS)
            if has_written:
                self.stage, self.loop = self.outcome, None
                write(self._text())
                log(end=("\n" if is_live else ""))


_line: ContextVar[_Line | None] = ContextVar("progress", default=None)


def shown(public: Public) -> Public:
    """A function, or a class with all its public methods, that shows its progress."""
    if inspect.isclass(public):
        for name, member in list(vars(public).items()):
            if name[0] == "_" and name != "__init__":
                continue
            if isinstance(member, (classmethod, staticmethod)):
                setattr(public, name, type(member)(shown(member.__func__)))
            elif inspect.isfunction(member):
                setattr(public, name, shown(member))
        return cast(Public, public)
    title = public.__qualname__.removesuffix(".__init__").rpartition(".")[2]

    @wraps(public)
    def watched(*args: Any, **options: Any) -> Any:
        if _line.get() is not None or not _Setting.shows:
            return public(*args, **options)
        line = _Line(title)
        line.is_shown = bool(options.get("progress", True))
        # A notebook sends a thread's output to the cell that started it, so each call has its own.
        token, thread = _line.set(line), threading.Thread(target=line.watch, daemon=True)
        try:
            with suppress(RuntimeError):  # some platforms have no threads
                thread.start()
            found = public(*args, **options)
            line.outcome = "done"
            return found
        finally:
            _line.reset(token)
            line.ended.set()
            if thread.is_alive():
                thread.join()

    return cast(Public, watched)


def is_wrapper(frame: FrameType) -> bool:
    """Whether a frame only shows the progress of another, and so is no caller of it."""
    return frame.f_globals is globals()


def stage(text: str) -> None:
    """Name what the call does from now on."""
    if (line := _line.get()) is not None:
        line.stage = text


def counted(items: Iterable[Item], total: int, unit: str, show: bool = True) -> Iterator[Item]:
    """The ``items``, with a bar unless an outer loop has one. Without ``show`` the line ends."""
    line, start = _line.get(), time.monotonic()
    if line is None or line.loop is not None:
        yield from items
        return
    line.loop, line.is_shown = (0, total, unit, start), line.is_shown and show
    try:
        for done, item in enumerate(items, 1):
            yield item
            line.loop = done, total, unit, start
    finally:
        line.loop = None


@contextmanager
def within_a_call() -> Iterator[None]:
    """A worker's share of a call, which shows no line of its own."""
    token = _line.set(_Line(""))
    try:
        yield
    finally:
        _line.reset(token)
