"""Finding the step at which a costly, roughly monotonic measure just meets a goal."""

import math
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# A result this close to the goal is accepted: within 1% of the error, or 2% of the bytes.
_CLOSE = 0.02
_TRIALS, _TRIALS_WHILE_FAILING = 7, 14


def solve(
    measure: Callable[[float], tuple[float, T]],
    goal: float,
    step: float,
    limits: tuple[float, float],
    slope: float,
    sign: int,
) -> T | None:
    """Return the best result whose measure was at most ``goal``, or None if there was none.

    The measure grows about as ``step ** (sign * slope)``.
    """
    # In x = sign * log(step), what meets the goal lies to the left of what does not.
    ends = sorted(sign * math.log(limit) for limit in limits)
    x, meets, fails = sign * math.log(step), -math.inf, math.inf
    best, previous = None, None
    for trial in range(1, _TRIALS_WHILE_FAILING + 1):
        value, result = measure(math.exp(sign * x))
        # Bounded, since rounding to integers makes an error fall to zero all at once.
        excess = math.log(min(max(value / max(goal, 1e-300), 0.02), 1e300))
        if value <= goal:
            best, meets = result, x
        else:
            fails = x
        del result
        if best is not None and (trial >= _TRIALS or (meets == x and excess > -_CLOSE)):
            break
        if previous:
            slope = (excess - previous[1]) / (x - previous[0])
        previous = x, excess
        x -= min(max((excess + _CLOSE / 2) / max(slope, 0.1), -3), 3)
        if not meets < x < fails:
            x = (meets + fails) / 2
        x = min(max(x, ends[0]), ends[1])
        if x in (meets, fails):
            break
    return best
