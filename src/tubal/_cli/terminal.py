"""Text for a person: safe lines, sizes, tables and a progress bar."""

import contextlib
import shutil
import sys
import threading
import time
import unicodedata
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TextIO

_BAR = 24
_REDRAW_SECONDS = 0.2
# Control codes, and the marks that reorder or break the text around them. Joiners stay: Persian
# and the Indic scripts spell with them.
_UNSAFE_CATEGORIES = ("Cc", "Cs", "Zl", "Zp")
_UNSAFE_DIRECTIONS = ("LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI")


def escape(text: str) -> str:
    """Return ``text`` with nothing that a terminal would act on."""
    return "".join(
        ascii(char)[1:-1]
        if unicodedata.category(char) in _UNSAFE_CATEGORIES
        or unicodedata.bidirectional(char) in _UNSAFE_DIRECTIONS
        else char
        for char in text
    )


def say(line: str, stream: TextIO | None = None) -> None:
    """Print exactly one line."""
    print(escape(line), file=stream or sys.stdout)


def size(nbytes: float) -> str:
    """Return a size such as ``11.1 MB``."""
    for unit in ("B", "kB", "MB", "GB"):
        if nbytes < 999.5:
            return f"{nbytes:.3g} {unit}"
        nbytes /= 1000
    return f"{nbytes:.3g} TB"


def say_table(rows: Sequence[Sequence[str]]) -> None:
    """Print rows with their columns aligned."""
    cells = [[escape(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (cell + " " * (n - _width(cell)) for cell, n in zip(row, widths, strict=True))
        say("  ".join(padded).rstrip())


@contextlib.contextmanager
def progress_bar(*, quiet: bool) -> Iterator[Callable[[Hashable, float], None]]:
    """Give a function that takes a label and a fraction, and shows them if on a terminal."""
    state, stop, start = [("reading", 0.0)], threading.Event(), time.monotonic()

    def update(label: Hashable, fraction: float) -> None:
        state[0] = (str(label), min(max(fraction, state[0][1]), 1.0))

    def draw() -> None:
        # On a timer, so that the clock moves during a long step.
        while True:
            label, fraction = state[0]
            minutes, seconds = divmod(int(time.monotonic() - start), 60)
            bar = "#" * round(fraction * _BAR)
            line = f"[{bar:-<{_BAR}}] {fraction:4.0%} {minutes}:{seconds:02} {escape(label[:80])}"
            while _width(line) >= max(shutil.get_terminal_size().columns, 1) and line:
                line = line[:-1]
            print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
            if stop.wait(_REDRAW_SECONDS):
                print("\r\x1b[K", end="", file=sys.stderr, flush=True)
                return

    if quiet or not sys.stderr.isatty():
        yield update
        return
    painter = threading.Thread(target=draw, daemon=True)
    painter.start()
    try:
        yield update
    finally:
        stop.set()
        painter.join()


def _width(text: str) -> int:
    visible = (char for char in text if unicodedata.category(char) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in visible)
