"""Ctrl-C and a plain `kill` end the command, whatever it is doing.

Both raise `KeyboardInterrupt`, so that scratch and staged files are removed. But Python runs a
handler only between bytecodes, and a C library that spins keeps every thread from getting there.
So a small second process, which is this file run as a script, learns of each signal through
`signal.set_wakeup_fd`, and kills the command if it does not end by itself.
"""

import contextlib
import os
import select
import signal
import sys
import time
from types import FrameType

_ENDING = {signal.SIGINT, signal.SIGTERM}
# What the handler sends. It is no signal's number.
_HANDLED = 0
_SECONDS_TO_HANDLE = 3
_SECONDS_TO_TIDY = 10


def end_on_signals() -> None:
    """For the main thread. The watchdog ends with this process."""
    if os.name != "posix":
        return
    reader, writer = os.pipe()
    os.set_blocking(writer, False)

    def interrupt(_number: int, _frame: FrameType | None) -> None:
        with contextlib.suppress(OSError):
            os.write(writer, bytes([_HANDLED]))
        raise KeyboardInterrupt

    for number in _ENDING:
        if signal.getsignal(number) is not signal.SIG_IGN:  # as in a script's background job
            signal.signal(number, interrupt)
    signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
    command = [sys.executable, "-I", "-S", __file__, str(os.getpid())]
    try:
        # It blocks both signals, since a terminal sends them to the whole process group.
        actions = [(os.POSIX_SPAWN_DUP2, reader, 0), (os.POSIX_SPAWN_CLOSE, 1)]
        os.posix_spawn(command[0], command, os.environ, file_actions=actions, setsigmask=_ENDING)
    except OSError:
        signal.set_wakeup_fd(-1)
    finally:
        os.close(reader)


def _watch(command: int) -> None:
    """Standard input gives a byte for each signal, and ends when the command does."""
    first: float | None = None
    allowed = _SECONDS_TO_HANDLE
    while select.select([0], [], [], first and max(first + allowed - time.monotonic(), 0))[0]:
        if not (byte := os.read(0, 1)):
            return
        if byte[0] == _HANDLED:
            allowed = _SECONDS_TO_TIDY
        elif byte[0] in _ENDING:
            first = first or time.monotonic()
    if os.getppid() == command:
        with contextlib.suppress(OSError):
            os.write(2, b"beam-sketch: interrupted, and killed since it did not stop.\n")
        os.kill(command, signal.SIGKILL)


if __name__ == "__main__":
    _watch(int(sys.argv[1]))
