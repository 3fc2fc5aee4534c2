"""How a decomposition shows itself. Nothing here computes a lazy one."""

from __future__ import annotations

from html import escape

from tubal._arrays import is_traced
from tubal._factors import Factors


def fields(f: Factors) -> dict[str, str]:
    """What to show, by name."""
    kinds = [mode.kind for mode in f.frame.modes]
    lowest, highest = int(f.ranks.min()), int(f.ranks.max())
    fields = {
        "shape": str(f.shape),
        "dtype": str(f.dtype),
        "axes": str(f.frame.axes),
        "transform": " × ".join(kinds if len(set(kinds)) > 1 else kinds[:1]) or "none",
        "rank": str(highest) if lowest == highest else f"{lowest} to {highest}",
    }
    if f.frame.is_cut:
        cutoffs = tuple(mode.cutoff for mode in f.frame.modes)
        fields["cutoff"] = str(cutoffs if len(set(cutoffs)) > 1 else cutoffs[0])
    fields["n_stored"] = str(f.n_stored)
    if f.backend.lazy or is_traced(f.error):
        fields["relative_error"] = "not computed"
    else:
        error, norm = map(float, f.backend.host(f.error, f.norm))
        fields["relative_error"] = f"{error / (norm or 1):.3g}"
    return fields


def text(shown: dict[str, str]) -> str:
    """One line."""
    return f"<Decomposition {', '.join(f'{k}={v}' for k, v in shown.items())}>"


def html(shown: dict[str, str]) -> str:
    """A small table, for notebooks."""
    rows = "".join(
        f'<tr><th style="text-align:left">{name}</th><td>{escape(value)}</td></tr>'
        for name, value in shown.items()
    )
    return f"<table><caption>Decomposition</caption>{rows}</table>"
