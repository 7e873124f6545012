"""What the summaries of `run` and `sweep` share."""

from collections.abc import Iterable
from typing import Any

from ..case.case import Case
from ..deim.options import default_points
from ..driver.reduction import Reduction


def common_summary(case: Case, reduction: Reduction, warnings: Iterable[str]) -> dict[str, Any]:
    """The sizes, the warnings, and the case with the defaults that the library has chosen."""
    resolved, used = case.keys.given(), None
    resolved["boundary"].setdefault("other", {"value": "0"})
    if basis := reduction.basis:
        counts = basis.counts[basis.counts > 0]
        used = {
            "method": basis.options["method"],
            "coarse": list(basis.coarse),
            "modes": [int(counts.min()), int(counts.max())],
            "functions": basis.size,
        }
        chosen = {key: basis.options[key] for key in ("method", "oversampling")}
        if case.keys.basis:  # else `[solve] accuracy` chose it, as `route` says
            resolved["basis"] |= chosen | {"coarse": list(basis.coarse)}
    if case.keys.deim:
        resolved["deim"].setdefault("points", default_points(case.keys.deim.guard))
    if case.keys.online and (online := reduction.online):
        resolved["online"] |= {"levels": online.most_levels}
        resolved["online"] |= {"tolerance": online.goal} if online.goal else {}
    return {
        "fine_dofs": case.problem.dofs,
        "ranks": case.comm.size,
        "warnings": [*case.warnings, *warnings],
        "basis": used,
        "case": resolved,
    }
