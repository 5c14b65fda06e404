"""Output that never costs an answer: a service may close, remove or replace its streams."""

import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, TextIO

from cvxnear.reporting.text import printable
from cvxnear.runtime.threads import is_alone

# What a stream raises if it is None or lacks a method, has lost its pipe, or has been closed.
UNUSABLE = (AttributeError, OSError, ValueError)
STDERR = 2  # the file descriptor, to which native code writes
# Rust's report of a panic on a thread that it did not start. Newer versions open with a blank line.
PANIC_REPORT = re.compile(rb"^\n?thread '<unnamed>'.*", re.MULTILINE | re.DOTALL)


class Forgiving:
    """A text stream that drops what cannot be written."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def __getattr__(self, name: str) -> object:
        return getattr(self.stream, name)

    def write(self, text: str) -> None:
        with suppress(*UNUSABLE):
            self.stream.write(text)

    def flush(self) -> None:
        with suppress(*UNUSABLE):
            self.stream.flush()

    def isatty(self) -> bool:
        with suppress(*UNUSABLE):
            return self.stream.isatty()
        return False


def show(line: str) -> None:
    print(printable(line), file=Forgiving(sys.stdout), flush=True)


@contextmanager
def without_panic_reports() -> Iterator[None]:
    """Keep Rust's report of a panic off standard error. The panic is still raised.

    What is written to the descriptor is held back, and passed on up to the start of a report. The
    descriptor belongs to the whole process, so it is left alone if other threads might write to it.
    """
    with ExitStack() as cleanup:
        if is_alone():
            with suppress(OSError):  # standard error is closed, or there is no folder to write in
                original = os.dup(STDERR)
                cleanup.callback(os.close, original)
                held = cleanup.enter_context(tempfile.TemporaryFile())
                cleanup.callback(_pass_on, held, original)
                os.dup2(held.fileno(), STDERR)
        yield


def _pass_on(held: IO[bytes], original: int) -> None:
    """Point standard error at `original` again, and write to it what came before any panic."""
    os.dup2(original, STDERR)
    held.seek(0)
    with suppress(OSError):
        os.write(STDERR, PANIC_REPORT.sub(b"", held.read()))
