"""Work in a forked process, for C code that may crash or that nothing else can interrupt."""

import faulthandler
import math
import os
import signal
import sys
import warnings
from collections.abc import Callable, Generator, Iterable
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import NoReturn, TypeVar

T = TypeVar("T")
_POLL_SECONDS = 0.5


class Killed(Exception):
    """A signal has ended the child. The message is the signal's description."""


def in_child(
    produce: Callable[[], Iterable[T]], waiting: Callable[[], object] = lambda: None
) -> Generator[T, None, None]:
    """Yield and raise what ``produce`` does in a copy of this process, until its `alarm`.

    It must not communicate with other ranks. ``waiting`` is called now and then while it is silent.
    """
    receiver, sender = Pipe(duplex=False)
    sys.stdout.flush()
    # Python warns of MPI's threads, whose locks the child never takes.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        pid = os.fork()
    if pid == 0:
        receiver.close()
        _serve(produce, sender)
    sender.close()
    try:
        yield from _received(receiver, waiting)
    except BaseException:
        os.kill(pid, signal.SIGKILL)
        raise
    finally:
        receiver.close()
        status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    if status not in (0, -signal.SIGALRM):
        raise Killed(signal.strsignal(-status) if status < 0 else f"exit status {status}")


def alarm(seconds: float) -> None:
    """In a child: end it after so long, wherever it is. Replaces the last alarm."""
    signal.setitimer(signal.ITIMER_REAL, max(seconds, 1e-6) if math.isfinite(seconds) else 0)


def _received(receiver: Connection, waiting: Callable[[], object]) -> Generator[T, None, None]:
    while True:
        while not receiver.poll(_POLL_SECONDS):
            waiting()
        try:
            item = receiver.recv()
        except (EOFError, OSError):  # The second, if the child ended in the middle of a message.
            return
        if isinstance(item, Exception):
            raise item
        yield item


def _serve(produce: Callable[[], Iterable[T]], sender: Connection) -> NoReturn:
    """The child's whole life. It skips the exit handlers, which would finalise the parent's MPI."""
    status = 1
    try:
        # The parent reports a crash in one line, so no handler of MPI's is to print a trace.
        faulthandler.disable()
        for number in (signal.SIGALRM, signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT):
            signal.signal(number, signal.SIG_DFL)
        try:
            for item in produce():
                sender.send(item)
        except Exception as error:
            sender.send(error)
        sys.stdout.flush()
        status = 0
    finally:
        os._exit(status)
