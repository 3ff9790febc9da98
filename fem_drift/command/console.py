"""What the command prints: a summary, a refusal, and its progress."""

import logging
import math
import os
import shutil
import sys
import time
from typing import Self, TextIO

_PATIENCE = 0.5  # seconds of work before progress shows


class Console(logging.Handler):
    """Prints for one rank. As a context it shows the library's log as progress.

    Attributes:
        interval: The least seconds between lines of progress, if they do not go to a terminal.
    """

    interval = math.inf

    def __init__(self, speaks: bool) -> None:
        super().__init__()
        self._speaks, self._start = speaks, time.monotonic()
        self._is_showing, self._last_line = False, self._start
        self._notices: set[str] = set()
        self._logger = logging.getLogger("fem_drift")
        self._usual_level = self._logger.level

    def __enter__(self) -> Self:
        self._logger.addHandler(self)
        self._logger.setLevel(logging.INFO)
        return self

    def __exit__(self, *_: object) -> None:
        self._logger.removeHandler(self)
        self._logger.setLevel(self._usual_level)
        self._write(sys.stderr, "")

    def emit(self, record: logging.LogRecord) -> None:
        """Print a notice once. Let any other record replace the line of progress."""
        text, now = record.getMessage(), time.monotonic()
        if getattr(record, "notice", False):
            if text not in self._notices:
                self._notices.add(text)
                self._write(sys.stderr, text + "\n")
        elif sys.stderr and sys.stderr.isatty():
            if now - self._start > _PATIENCE:
                self._write(sys.stderr, text[: shutil.get_terminal_size().columns - 1])
                self._is_showing = True
        elif now - self._last_line >= self.interval:
            self._last_line = now
            self._write(sys.stderr, f"{now - self._start:.0f} s: {text}\n")

    def say(self, text: str) -> None:
        """Print to standard output."""
        self._write(sys.stdout, text + "\n")

    def complain(self, text: str) -> None:
        """Print to standard error."""
        self._write(sys.stderr, f"fem-drift: {text}\n")

    def _write(self, stream: TextIO | None, text: str) -> None:
        if self._is_showing:
            self._is_showing = False
            self._write(sys.stderr, "\r\x1b[K")
        if not (self._speaks and stream):
            return
        encoding = stream.encoding or "utf-8"
        try:
            stream.write(text.encode(encoding, "replace").decode(encoding))
            stream.flush()
        except OSError:  # nobody is reading, and Python must not try again as it exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
