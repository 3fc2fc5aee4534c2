"""Running a command, and turning whatever goes wrong into one line."""

import contextlib
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence

from tubal._cli.commands import COMMANDS
from tubal._cli.failures import UsageError, explain
from tubal._cli.options import parse
from tubal._cli.terminal import say

_INTERRUPTED = 128 + signal.SIGINT


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        options = parse(arguments)
        with _terminable(), warnings.catch_warnings():
            # The libraries underneath warn programmers of things that a user cannot change.
            warnings.simplefilter("ignore")
            COMMANDS[options.command](options)
            sys.stdout.flush()
    except KeyboardInterrupt:
        say("tubal: interrupted", sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again on its way out.
        with contextlib.suppress(OSError):
            sys.stdout.close()
        return 1
    except Exception as error:
        if os.environ.get("TUBAL_TRACEBACK"):
            raise
        say(f"tubal: error: {explain(error)}", sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    return 0


@contextlib.contextmanager
def _terminable() -> Iterator[None]:
    """Treat a request to terminate like Ctrl-C, so that unfinished files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
