"""What commands say: the log on standard error, results on standard output."""

import contextlib
import io
import json
import logging
import re
import sys
import time
from collections.abc import Sequence
from enum import StrEnum

from oddflow.records.times import format_moment

log = logging.getLogger("oddflow")

_NODE_LOG = "oddflow.node."
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


class LogFormat(StrEnum):
    PLAIN = "plain"
    JSON = "json"


def printable(text: str) -> str:
    """Names come from data, and must not steer the terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


class _Handler(logging.Handler):
    def __init__(self, style: LogFormat) -> None:
        super().__init__()
        self.style = style

    def emit(self, record: logging.LogRecord) -> None:
        level, message = record.levelname.lower(), record.getMessage()
        node = record.name.removeprefix(_NODE_LOG) if record.name.startswith(_NODE_LOG) else None
        if self.style is LogFormat.JSON:
            entry = {"time": format_moment(time.time_ns()), "level": level, "node": node, "message": message}
            line = json.dumps(entry | getattr(record, "figures", {}))
        else:
            prefix = ("" if level == "info" else f"{level}: ") + (f"{node}: " if node else "")
            line = ("\r\x1b[K" if sys.stderr.isatty() else "") + printable(prefix + message)
        # Ctrl-C ends `| tee` too, and the flow must still drain.
        with contextlib.suppress(OSError):
            print(line, file=sys.stderr, flush=True)


class _Compiling(logging.Filter):
    """Keeps the compiler's messages, from whichever actor, for the progress line."""

    latest = ""
    first_at = last_at = 0.0

    def filter(self, record: logging.LogRecord) -> bool:
        self.latest, self.last_at = record.getMessage(), time.monotonic()
        self.first_at = self.first_at or self.last_at
        return False


compiling = _Compiling()


def start_logging(style: LogFormat = LogFormat.PLAIN) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names that the terminal's encoding lacks
    log.handlers = [_Handler(style)]
    log.setLevel(logging.INFO)
    log.propagate = False
    logging.getLogger("oddflow.compiling").addFilter(compiling)


def logs_json() -> bool:
    return any(isinstance(handler, _Handler) and handler.style is LogFormat.JSON for handler in log.handlers)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Aligned columns; the last is left to run on, so that long texts survive a pipe."""
    cells = [[printable(cell).replace("\n", " ") for cell in row] for row in rows]
    widths = [max(len(cell) for cell in column) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def count_text(counts: dict[str, int]) -> str:
    return ", ".join(
        f"{amount:,} {what}" for what, amount in sorted(counts.items(), key=lambda item: -item[1])
    )
