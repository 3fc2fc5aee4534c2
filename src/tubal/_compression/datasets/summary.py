"""The report of a compressed file, from what the file itself records."""

from collections.abc import Hashable

from tubal._compression.datasets.contents import Contents, full_name
from tubal._compression.datasets.reader import Stored
from tubal._compression.decoder import EncodedArray
from tubal._compression.report import Report, VariableReport


def summarise(contents: Contents, variables: list[Stored], nbytes: int) -> Report:
    """Report on each variable that went through the codec."""
    reports = {}
    for stored in variables:
        if stored.group is None:
            continue
        with stored.group.parsing():
            outcome = EncodedArray(stored.group).outcome
            relative, scale = stored.group.attrs.get("error_scales", (1, 1))
            axes: tuple[Hashable, ...] | None = outcome.axes
            if outcome.axes and contents.form != "array":
                axes = tuple(stored.variable.dims[axis] for axis in outcome.axes)
            reports[full_name(stored.path, stored.name)] = VariableReport(
                outcome.method,
                stored.variable.nbytes,
                min(outcome.nbytes, nbytes),  # the codec records an upper bound
                outcome.relative_error * relative,
                outcome.max_error * scale,
                outcome.psnr,
                axes,
            )
    return Report(contents.nbytes, nbytes, reports)
