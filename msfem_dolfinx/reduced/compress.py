"""A sweep by a reduced model, which learns from runs in the sweep's own space."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import numpy as np
from dolfinx import fem

from ..driver.estimation import UNCHECKED_SPACE, UNCHECKED_TIME
from ..driver.solution import Record, Report, Solution
from ..estimate.scale import Estimate, Estimates
from ..offline.construction import Progress
from ..stepping.discretization import Discretization
from ..stepping.setting import Setting
from ..support.errors import SolverError
from ..support.parallel import Array
from .model.family import Family
from .model.reduced_model import Answer, ReducedModel
from .model.runs import Runs
from .model.snapshots import Snapshots
from .model.training import Training
from .queries import Queries


class _Source:
    """Gives the training the runs of a sweep, and keeps the worst that was found of them."""

    fine_runs = 0

    def __init__(self, queries: Queries) -> None:
        self._queries, self.error, self.warnings = queries, Estimate(0.0, 0.0), list[str]()

    def step_error(self) -> Array:
        return np.zeros(3)  # a compressed sweep says that it has not looked for it

    def run[T](
        self, setting: Setting, judge: Callable[[Snapshots], T | None]
    ) -> tuple[Snapshots, T | None]:
        kept = list[Snapshots]()

        def keep(system: Discretization) -> Snapshots:
            kept.append(Snapshots(system))
            return kept[0]

        solution = self._queries.solve(keep)
        assert solution.estimates
        self.error = Estimate(*map(max, self.error, solution.estimates.space))
        self.warnings = self.warnings or solution.warnings
        return kept[0], judge(kept[0])


def compressed(
    queries: Queries,
    parameters: Mapping[fem.Constant, Sequence[float]],
    accuracy: float,
    progress: Progress | None,
) -> Callable[[], Solution] | None:
    """What answers for the Constants' present values. None if no model holds the sweep."""
    setting, source = queries.setting, _Source(queries)
    ranges = {c: (np.min(v), np.max(v)) for c, v in parameters.items() if np.ptp(v, axis=0).any()}
    if not ranges or any(constant.ufl_shape for constant in ranges):
        return None
    stepping = {"step": float(setting.steps.times[1]), "end": setting.duration}
    with suppress(SolverError):  # the sweep's own solves will tell at which values
        family = Family(setting.problem, ranges, None)
        runs = Runs(family, stepping | {"scheme": setting.scheme})
        training = Training(runs, accuracy, source, progress, counts_steps=False)
        model = training.model()
        # Its record has an estimate of its own.
        if max(model.error) <= accuracy and training.is_smooth:
            return lambda: _solution(model, source)
    return None


def _solution(model: ReducedModel, source: _Source) -> Solution:
    began, answer = time.perf_counter(), model.query([float(c) for c in model.family.constants])
    error = Estimate(*np.add(source.error, model.error).tolist())
    last = Report(len(answer.times) - 1, float(answer.times[-1]), model.size, None, error.energy)
    values = answer.u().x.array[: model.problem.owned].copy()
    seconds = {"setup": 0.0, "stepping": time.perf_counter() - began}
    solution = Solution(model.problem, values, [last], seconds, list(source.warnings))
    recorded = {"the record": (model.record_error or 0.0, 0.0)}
    solution.estimates, solution.record = Estimates(error, None, recorded), _record(answer)
    solution.unchecked = [UNCHECKED_SPACE, UNCHECKED_TIME]
    return solution


def _record(answer: Answer) -> Record:
    lengths = np.diff(answer.times, prepend=np.nan)
    volumes = {name: np.nancumsum(flows * lengths) for name, flows in answer.flows.items()}
    source = np.diff(answer.stored, prepend=np.nan) / lengths - sum(answer.flows.values())
    final = {name: float(flow) for name, flow in answer.final_flows.items()}
    return Record(answer.times, answer.flows, source, volumes, answer.probes, answer.stored, final)
