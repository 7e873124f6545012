"""What a run needs of a system that stands for a `Problem`, in whichever space."""

from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from numpy.typing import NDArray
from scipy import sparse

from ..linalg.distributed import columns
from ..support.parallel import Array
from .integrator import Step, Steps, integrate
from .setting import Setting
from .system import System


@dataclass
class Stored:
    """What a stored file holds.

    Attributes:
        meta: Anything that JSON can hold.
        shared: Arrays that are the same on every rank.
        nodal: Arrays of shape (owned,) or (owned, k), with one row per owned dof.
        version: That of the format, if it was read from a file.
    """

    meta: dict[str, Any] = field(default_factory=dict)
    shared: dict[str, NDArray] = field(default_factory=dict)
    nodal: dict[str, Array] = field(default_factory=dict)
    version: int | None = None


class Discretization(System):
    """A system whose states stand for functions on the fine grid.

    Attributes:
        nodal: Whether a state is the fine values themselves.
        indicators: The functions that test flows, where the states are not fine solutions.
        indicator: The last stage's relative residual, if the system measures it.
        leftover: The fine residual that the last stage left, if the system forms it.
        iterates: The fine state at each level of the last stage, if the system keeps them.
    """

    setting: Setting
    problem: Any
    nodal: bool
    indicators: sparse.csc_array | None = None
    indicator: float | None = None
    leftover: Array | None = None
    iterates: Sequence[Array] = ()

    @abstractmethod
    def from_fine(self, values: Array, time: float) -> Array:
        """The state that stands for a fine function."""

    @abstractmethod
    def to_fine(self, u: Array) -> Array: ...

    @abstractmethod
    def functionals(self, rows: sparse.csr_array) -> Callable[[Array], Array]:
        """What takes a state to the products of its fine values with these rows, on all ranks."""

    @abstractmethod
    def measure_source(self, tests: sparse.csr_array) -> slice:
        """Where `supplied` will hold the source's products with these. It precedes all steps."""

    @abstractmethod
    def comparison(self, setting: Setting, ratio: float) -> "Discretization":
        """The system for a later run, which may err `ratio` times as much in a given time."""

    def probes(self, u: Array) -> Array:
        return self._probes_of(u) if self.problem.probes else super().probes(u)

    @cached_property
    def _probes_of(self) -> Callable[[Array], Array]:
        return self.functionals(columns(self.problem.owned, self.problem.probes.values()).T.tocsr())

    def first_step(self) -> Step:
        with self.clock("stepping"):
            return Step(0, (0.0,), (self.from_fine(self.setting.start.values, 0.0),))

    def run(self, step: Step | None = None, steps: Steps | None = None) -> Iterator[Step]:
        """The steps after `step`, or after the first. `steps` are the setting's by default."""
        setting = self.setting
        return integrate(self, setting.scheme, steps or setting.steps, step or self.first_step())

    def final_values(self, step: Step | None = None, steps: Steps | None = None) -> Array:
        """The fine values at the end of such a run."""
        last = deque([step := step or self.first_step()], maxlen=1)
        last.extend(self.run(step, steps))
        return self.to_fine(last[0].states[0])

    def save(self, stored: Stored) -> None:
        """Add what a checkpoint needs besides the solution."""

    def resume(self, stored: Stored) -> None:
        """Take up what `save` gave."""

    def diagnostics(self) -> dict[str, Any]:
        """What the system did in the run, as attributes of the `Solution`."""
        return {}
