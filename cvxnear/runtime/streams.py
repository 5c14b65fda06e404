"""Write output without ever failing a solve: a service may close or replace its streams."""

import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any, TextIO

from tqdm import tqdm

from cvxnear.runtime.text import printable
from cvxnear.runtime.threads import is_alone

# Unless it was asked for, a bar appears only after this many seconds.
QUIET_SECONDS = 1.0
# What a stream raises if it is None or lacks a method, has lost its pipe, or has been closed.
STREAM_ERRORS = (AttributeError, OSError, ValueError)
STDERR = 2  # the file descriptor, to which native code writes
# Rust's report of a panic on a thread that it did not start. Newer versions open with a blank line.
PANIC_REPORT = re.compile(rb"^\n?thread '<unnamed>'.*", re.MULTILINE | re.DOTALL)


class ErrorIgnoringStream:
    """Wraps a text stream and ignores its errors, so that what cannot be written is dropped."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def __getattr__(self, name: str) -> object:
        return getattr(self.stream, name)

    def write(self, text: str) -> None:
        with suppress(*STREAM_ERRORS):
            self.stream.write(text)

    def flush(self) -> None:
        with suppress(*STREAM_ERRORS):
            self.stream.flush()

    def isatty(self) -> bool:
        with suppress(*STREAM_ERRORS):
            return self.stream.isatty()
        return False


def show(line: str) -> None:
    """Print a line to standard output, whatever its encoding, and even if it has been closed."""
    print(printable(line), file=ErrorIgnoringStream(sys.stdout), flush=True)


@contextmanager
def without_panic_reports() -> Iterator[None]:
    """Keep Rust's report of a panic off standard error. The panic is still raised.

    Standard error goes to a temporary file meanwhile, and what precedes a report is written out
    afterwards. The descriptor belongs to the whole process, so nothing is done if other threads
    might write to it.
    """
    with ExitStack() as cleanup:
        if is_alone():
            with suppress(OSError):  # standard error is closed, or there is no folder to write in
                original = os.dup(STDERR)
                cleanup.callback(os.close, original)
                captured = cleanup.enter_context(tempfile.TemporaryFile())
                cleanup.callback(_restore_stderr, captured, original)
                os.dup2(captured.fileno(), STDERR)
        yield


def _restore_stderr(captured: IO[bytes], original: int) -> None:
    """Point standard error at `original` again, and write the captured text up to any panic."""
    os.dup2(original, STDERR)
    captured.seek(0)
    with suppress(OSError):
        os.write(STDERR, PANIC_REPORT.sub(b"", captured.read()))


def progress_bar(wanted: bool | None, **settings: Any) -> tqdm | None:
    """A bar if it is wanted or, by default, if standard error is a terminal."""
    stream = ErrorIgnoringStream(sys.stderr)
    settings |= {"file": stream, "dynamic_ncols": stream.isatty()}
    if wanted is None:
        return tqdm(delay=QUIET_SECONDS, leave=False, **settings) if stream.isatty() else None
    return tqdm(**settings) if wanted else None
