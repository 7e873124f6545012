"""The ways in which a run is reduced, and the system that they make."""

from dataclasses import dataclass

from ..deim.options import Deim
from ..deim.sampled_fields import SampledFields
from ..deim.sampled_system import SampledSystem
from ..offline.basis import Basis
from ..offline.coarse_fields import CoarseFields
from ..offline.coarse_system import CoarseSystem
from ..online.correct import CorrectedSystem
from ..online.enrich import EnrichedSystem
from ..online.fields import CorrectedFields
from ..online.options import Online
from ..stepping.discretization import Discretization
from ..stepping.fields import fine_system
from ..stepping.setting import Setting
from ..support.arguments import instance_or_none
from ..support.errors import InputError

# Linear fields that nobody has asked to sample are stepped in a few modes, to this tolerance.
UNASKED = 1e-4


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

    def system(self, setting: Setting, earlier: Discretization | None = None) -> Discretization:
        """An `earlier` one of ours hands over its factors, and what DEIM has learned."""
        if self.basis is None:
            return fine_system(setting, earlier)
        self.basis.require_fits(setting.problem)
        if setting.problem.laws:
            return self._of_fields(setting, self.basis, earlier)
        if self.online and setting.problem.cellwise:
            raise InputError("online enrichment needs nodal elements")
        if self.online:
            kind = CorrectedSystem if self.online.method == "correct" else EnrichedSystem
            return kind(setting, self.basis, self.online)
        # Fixed shapes are assembled once, which DEIM cannot beat, and no samples follow a source
        # that moves.
        source = setting.problem.source
        if self.deim and not (source.is_separable or (source.moves and self.deim.guard)):
            return SampledSystem(setting, self.basis, self.deim, earlier)
        return CoarseSystem(setting, self.basis, earlier)

    def _of_fields(
        self, setting: Setting, basis: Basis, earlier: Discretization | None
    ) -> Discretization:
        if self.online:
            return CorrectedFields(setting, basis, self.online)
        linear = all(part.equation.is_linear for part in setting.problem.parts)
        if (deim := self.deim or (Deim(UNASKED) if linear else None)) and setting.duration:
            if deim.pod or deim.record or not deim.guard:
                raise InputError(
                    "with laws or several fields, DEIM learns as it runs and keeps no modes"
                )
            return SampledFields(setting, basis, deim, earlier)
        return CoarseFields(setting, basis, earlier)
