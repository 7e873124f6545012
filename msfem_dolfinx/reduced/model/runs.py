"""What a reduced model takes from the problem itself, and so does not store."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...mesh.numbering import cell_keys
from ...problem.problem import Problem
from ...stepping.equal import EqualSteps
from ...stepping.setting import Setting, checked_setting
from ...support.parallel import Array, Indices, total
from .family import Family
from .pointwise import Kernel, field_values, quadrature_points
from .stage_table import source_constants, stages_of


class Runs:
    """The runs of a family of problems, all with the same steps.

    Attributes:
        stepping: The `step`, `end` and `scheme`.
        stages: Those of a run, as `stages_of` lists them.
        expansion: That of the source's Constants, and whether it `converged`.
        depths: How many past states each step uses.
        constants: Those at each of its samples, in each stage.
    """

    def __init__(self, family: Family, stepping: dict[str, Any]) -> None:
        self.family, self.stepping = family, stepping
        with family.at(family.centre) as problem:
            self.central = checked_setting(problem, **stepping)
            self.stages = stages_of(self.central)
            steps, events = self.central.steps, self.central.events
            assert isinstance(steps, EqualSteps)
            self.depths = [steps.depth(k + 1, events) for k in range(steps.count)]

        def constants(problem: Problem) -> list[Array]:
            return list(source_constants(self.setting(problem), self.stages).T)

        self.expansion, self.converged = family.expand(constants, replicated=True)
        tables = []
        for values in self.expansion.samples:
            with family.at(values) as problem:
                tables.append(source_constants(self.setting(problem), self.stages))
        self.constants = np.array(tables)
        self._kernels: dict[int, Kernel] = {}
        self._problems: dict[bytes, Problem] = {}

    def halved(self) -> "Runs":
        halved = Runs(self.family, self.stepping | {"step": float(self.central.steps.times[1]) / 2})
        halved._problems = self._problems
        return halved

    def setting(self, problem: Problem) -> Setting:
        return replace(self.central, problem=problem, notes=[])

    def kept(self, values: Array) -> Problem:
        """A problem with the operators at these values. Its data follows the Constants."""
        if values.tobytes() not in self._problems:
            with self.family.at(values) as problem:
                self._problems[values.tobytes()] = problem
        return self._problems[values.tobytes()]

    def kernel(self, count: int) -> Kernel:
        if count not in self._kernels:
            self._kernels[count] = Kernel(self.family.problem, self.central.reaction, count)
        return self._kernels[count]

    def fields(self, samples: Array, keys: Indices, places: Indices) -> Array:
        """`field_values` for the operators at each sample, at some quadrature points.

        A point is named by the key of its cell, and by its place among that cell's points.
        """
        cells = np.flatnonzero(np.isin(self.cell_keys, keys))
        cells = cells[np.argsort(self.cell_keys[cells])]
        ours = np.isin(keys, self.cell_keys[cells])
        count, found = len(quadrature_points(self.family.problem)), []
        columns = np.searchsorted(self.cell_keys[cells], keys[ours]) * count + places[ours]
        for problem in map(self.kept, samples):
            values = field_values(problem, self.setting(problem).reaction, cells)
            found.append(np.zeros((len(values), len(keys))))
            found[-1][:, ours] = values[:, columns]
        return total(self.family.problem.comm, np.array(found))

    @cached_property
    def cell_keys(self) -> Indices:
        return cell_keys(self.family.problem.V)
