"""The ways in which a run is reduced, and the space that they make."""

from dataclasses import dataclass

from ..deim.deim_space import DeimSpace
from ..deim.options import Deim
from ..estimate.estimator import ResidualEstimator
from ..estimate.residual import Estimator
from ..estimate.response import ResponseEstimator
from ..offline.basis import Basis
from ..offline.responses import step_shift
from ..online.correct import CorrectedSpace
from ..online.enrich import EnrichedSpace
from ..online.options import Online
from ..stepping.coarse_space import CoarseSpace
from ..stepping.fine_space import FineSpace
from ..stepping.setting import Setting
from ..stepping.space import Space
from ..support.arguments import instance_or_none


@dataclass
class Reduction:
    """A basis, DEIM and enrichment, each of them optional. The last two need the first.

    Attributes:
        asked: DEIM and enrichment as they were given, even without a basis.
    """

    basis: Basis | None = None
    deim: Deim | None = None
    online: Online | None = None

    def __post_init__(self) -> None:
        instance_or_none("basis", self.basis, Basis)
        instance_or_none("deim", self.deim, Deim)
        instance_or_none("online", self.online, Online)
        self.asked = self.deim, self.online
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
        # Fixed shapes are assembled once, which DEIM cannot beat, and no samples follow a source
        # that moves.
        varies = not (source.is_separable or (source.moves and self.deim and self.deim.guard))
        if self.basis and self.deim and varies and not self.online:
            return DeimSpace(setting, self.basis, self.deim, other)
        return None

    def estimator(
        self, setting: Setting, budget: float = 0.0, full: bool = False
    ) -> ResidualEstimator | None:
        """What reads the residuals. In a `full` estimate it shares the error equation's solver."""
        if self.basis is None:
            return None
        duration = setting.duration
        # Earlier steps were solved only to the tolerance, and no residual shows what that cost.
        floor = self.online.goal if self.online and duration else 0.0
        regular = duration or setting.problem.boundary.anchored
        if self.basis.options["snapshots"] == "global" and regular:
            shared = step_shift(duration) if full and duration else None
            responses = self.basis.responses
            if shared and responses and responses.shift != shared:  # two would fill the memory
                self.basis.drop_solver()
            return ResponseEstimator(setting.problem, duration, shared, floor)
        return Estimator(self.basis.subdomain, duration, budget, floor)
