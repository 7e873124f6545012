"""The ways in which a run is reduced, and the space that they make."""

from dataclasses import dataclass

from ..deim.deim_space import DeimSpace
from ..deim.options import Deim
from ..estimate.residual import Estimator
from ..offline.basis import Basis
from ..online.correct import CorrectedSpace
from ..online.enrich import EnrichedSpace
from ..online.options import Online
from ..stepping.coarse_space import CoarseSpace
from ..stepping.fine_space import FineSpace
from ..stepping.setting import Setting
from ..stepping.space import Space
from ..support.arguments import instance_or_none
from .solution import Solution

# The estimates that draw a warning: at the end, and along the way, where a rough start is usual.
POOR_ESTIMATE, LOST_ESTIMATE = 0.10, 0.25


@dataclass
class Reduction:
    """A basis, DEIM and enrichment, each of them optional. The last two need the first."""

    basis: Basis | None = None
    deim: Deim | None = None
    online: Online | None = None

    def __post_init__(self) -> None:
        instance_or_none("basis", self.basis, Basis)
        instance_or_none("deim", self.deim, Deim)
        instance_or_none("online", self.online, Online)
        self._ignored = self.basis is None and bool(self.deim or self.online)
        if self.basis is None:
            self.deim = self.online = None

    def space(self, setting: Setting) -> Space:
        if self.basis is None:
            return FineSpace(setting)
        self.basis.require_fits(setting.problem)
        if self.online:
            kind = CorrectedSpace if self.online.method == "correct" else EnrichedSpace
            return kind(setting, self.basis, self.online)
        return self.sampled_space(setting) or CoarseSpace(setting, self.basis)

    def sampled_space(self, setting: Setting, other: DeimSpace | None = None) -> DeimSpace | None:
        """The space with DEIM, if that applies. `other` hands over what it has learned."""
        source = setting.problem.source
        # A source that never changes is assembled once, which DEIM cannot beat.
        varies = source.depends_on_u or source.depends_on_time
        if self.basis and self.deim and varies and not self.online:
            return DeimSpace(setting, self.basis, self.deim, other)
        return None

    def estimator(self, setting: Setting, budget: float = 0.0) -> Estimator | None:
        if self.basis is None:
            return None
        # Earlier steps were solved only to the tolerance, and no residual shows what that cost.
        floor = self.online.goal if self.online and setting.duration else 0.0
        return Estimator(self.basis.subdomain, setting.duration, budget, floor)

    def doubts(self, solution: Solution) -> list[str]:
        """The warnings that depend on these options."""
        if self._ignored:
            return ["without a basis, the fine problem was solved: no DEIM, no enrichment"]
        if self.basis is None or solution.estimate is None:
            return []
        advice = "use more modes or a finer coarse grid, or turn on online enrichment ([online])"
        if self.online:
            advice = "lower the [online] tolerance, or use more levels or more modes"
        elif self.deim and not self.deim.guard:
            advice = f"turn DEIM's guard on, or {advice}"
        asked = self.basis.options["accuracy"]
        if not solution.estimate <= (1.5 * asked if asked else POOR_ESTIMATE):
            return [f"the estimated energy error is {100 * solution.estimate:.3g} %: {advice}"]
        worst = max(solution.history, key=lambda report: report.estimate or 0.0)
        if worst.estimate and worst.estimate > max(LOST_ESTIMATE, 1.5 * (asked or 0)):
            return [
                f"the estimated energy error was {100 * worst.estimate:.3g} % at "
                f"t = {worst.time:g}, which may have led the solution astray: {advice}"
            ]
        return []
