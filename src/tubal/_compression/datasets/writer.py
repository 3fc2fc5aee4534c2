"""Writing labelled data: labels and exact variables first, then each variable to its target."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

from tubal._compression.datasets.contents import Contents, full_name
from tubal._compression.datasets.packing import PACKING_KEYS
from tubal._compression.datasets.plan import Plan, matrix_axes, plan_variables, tube_transforms
from tubal._compression.encoder import encode
from tubal._compression.target import Target, UnreachableSizeError
from tubal._storage import Writer
from tubal._storage.labels import describe, write_document

Progress = Callable[[Hashable, float], None]
"""Takes the variable in hand, and the finished fraction of the whole job."""


def write_contents(
    root: Writer,
    contents: Contents,
    target: Target,
    *,
    axes: Any = None,
    transform: Any = "cosine",
    progress: Progress = lambda name, fraction: None,
) -> None:
    """Write ``contents`` so that each approximated variable meets ``target``."""
    # Smallest first: under a ratio, what a small variable leaves or overspends goes to the rest.
    plans = sorted(plan_variables(contents), key=lambda plan: plan.stored.nbytes)
    lossy = [plan for plan in plans if plan.packing]
    pairs = matrix_axes(lossy, axes)
    transforms = tube_transforms(lossy, pairs, transform)
    write_document(root, "contents", _document(contents, plans))

    jobs = []
    options = iter(zip(pairs, transforms, strict=True))
    for number, plan in enumerate(plans):
        progress(full_name(plan.path, plan.name), 0.0)
        group = root.group(f"v{number}")
        if plan.packing:
            pair, kind = next(options)
            own_target, relative = plan.packing.convert(target, plan.stored)
            if own_target:
                group.attrs["error_scales"] = [relative, abs(float(plan.packing.scale))]
                jobs.append((plan, group, own_target, pair, kind))
                continue
        group.write("exact", plan.stored)
    root.attrs["target"] = {target.kind: target.value}

    total = remaining = sum(job[0].stored.nbytes for job in jobs)

    def advance(plan: Plan, fraction: float) -> None:
        done = total - remaining + fraction * plan.stored.nbytes
        progress(full_name(plan.path, plan.name), done / max(total, 1))

    for plan, group, own_target, pair, kind in jobs:
        assert plan.packing
        run = partial(
            encode,
            plan.stored,
            group,
            axes=pair,
            transform=kind,
            fill_values=plan.packing.fill_values,
            progress=partial(advance, plan),
        )
        if target.kind == "ratio":
            share = plan.stored.nbytes / remaining if remaining else 1
            encode_to_ratio(run, root, contents.nbytes, target.value, share)
        else:
            run(own_target)
        remaining -= plan.stored.nbytes
    if target.kind == "ratio" and root.nbytes > contents.nbytes / target.value:
        raise _unreachable(target.value, contents.nbytes, root.nbytes)


def encode_to_ratio(
    run: Callable[[Target], object], root: Writer, nbytes: int, ratio: float, share: float = 1
) -> None:
    """Run the codec with its share of the bytes that ``ratio`` leaves, or the least it needs."""
    left = int(nbytes / ratio) - root.nbytes
    try:
        run(Target("nbytes", max(int(left * share), 1)))
    except UnreachableSizeError as error:
        if error.needed > left:
            raise _unreachable(ratio, nbytes, root.nbytes + error.needed) from None
        run(Target("nbytes", error.needed))


def _unreachable(ratio: float, nbytes: int, needed: int) -> ValueError:
    return ValueError(
        f"ratio={ratio:g} cannot be reached: it allows {int(nbytes / ratio)} bytes, and the file "
        f"needs at least {needed}; ask for a ratio below {nbytes / needed:.1f}"
    )


def _document(contents: Contents, plans: list[Plan]) -> dict[str, Any]:
    groups = {}
    for path, dataset in contents.groups.items():
        groups[path] = describe(dataset, held=[plan.name for plan in plans if plan.path == path])
    for plan in plans:
        if plan.packing and not plan.repacked and not contents.encoded:
            _drop_rounding(groups[plan.path]["data_vars"][plan.name])
    return {
        "form": contents.form,
        "name": contents.name,
        "encoded": contents.encoded,
        "origin": contents.origin,
        "groups": groups,
        "stored": [[plan.path, plan.name, plan.repacked] for plan in plans],
    }


def _drop_rounding(entry: dict[str, Any]) -> None:
    """Forget an encoding that would round the values again, past the target, when written."""
    encoding, dtype = entry["encoding"], entry["dtype"]
    if encoding.get("dtype", dtype) != dtype or {"scale_factor", "add_offset"} & set(encoding):
        for key in ("dtype", *PACKING_KEYS):
            encoding.pop(key, None)
