"""Output that never costs an answer: a service may close, remove or replace its streams."""

import sys
from contextlib import suppress
from typing import TextIO

# What a stream raises if it is None or lacks a method, has lost its pipe, or has been closed.
UNUSABLE = (AttributeError, OSError, ValueError)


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
    print(line, file=Forgiving(sys.stdout), flush=True)
