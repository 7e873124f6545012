"""What the user can ask of DEIM, and what it reports."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

from ..support.arguments import fraction, integer, one_of, positive_integers, positive_number
from ..support.errors import InputError
from .pod import Pod
from .selection import SELECTIONS, Selection


def default_points(guard: bool) -> str:
    return "oversampled" if guard else "greedy"


@dataclass(frozen=True)
class Deim:
    """Assemble the source on a few cells, and infer the rest.

    Attributes:
        tolerance: On the relative error of the source vector. Where it is passed, the vector is
            assembled in full and learned.
        pod: Modes from earlier runs to start from. Without them, DEIM trains itself.
        points: `"greedy"`, `"qdeim"`, `"oversampled"`, or a selection of your own. The default is
            `"oversampled"`, and `"greedy"` without the guard.
        regions: Local DEIM: split the domain into this many boxes along each axis, each with its
            own modes and points.
        guard: False gives the paper's form, which trusts `pod` and never checks or learns.
        start: Assemble in full up to this time.
        max_modes: When a region has learned this many modes, it forgets them and starts again.
        record: Gets every vector that the guard assembles in full, for use in other runs.
    """

    tolerance: float = 1e-3
    _: KW_ONLY
    pod: Pod | None = None
    points: str | Selection | None = None
    regions: Sequence[int] | None = None
    guard: bool = True
    start: float = 0.0
    max_modes: int = 80
    record: Pod | None = None

    def __post_init__(self) -> None:
        fraction("the DEIM tolerance", self.tolerance)
        integer("max_modes", self.max_modes)
        if self.start:
            positive_number("start", self.start)
        if self.points is not None and not callable(self.points):
            one_of("points", self.points, SELECTIONS)
        if self.regions is not None:
            positive_integers("regions", self.regions)
        if not self.guard and (self.pod is None or not self.pod.snapshots):
            raise InputError("DEIM without its guard does not learn, so it needs trained modes")

    @property
    def selection(self) -> Selection:
        points = self.points or default_points(self.guard)
        return points if callable(points) else SELECTIONS[points]


class DeimReport(NamedTuple):
    """What DEIM did in a run.

    Attributes:
        modes: How many it had at the end, over all regions.
        points: The entries that it sampled, those that only check the fit included.
        conditioning: The largest ‖(PᵀΦ)⁺‖, by which the fit can magnify the modes' own error.
        full_assemblies: How often the whole source vector was assembled.
        repeated_steps: Steps that were taken again, as a check found them wrong.
        steps_aside: Steps in which it stood aside, as it would not have paid.
    """

    modes: int = 0
    points: int = 0
    conditioning: float = 0.0
    full_assemblies: int = 0
    repeated_steps: int = 0
    steps_aside: int = 0
