"""The stand-in's error state, which belongs to a thread."""

import contextlib
import threading

_state = threading.local()


def geterr():
    return {"linalg": getattr(_state, "linalg", "ignore")}


@contextlib.contextmanager
def errstate(*, linalg):
    assert linalg in ("ignore", "raise")
    before, _state.linalg = geterr()["linalg"], linalg
    try:
        yield
    finally:
        _state.linalg = before
