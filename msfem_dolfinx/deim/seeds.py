"""The modes that a field with laws starts from, before its guard has seen anything."""

from collections.abc import Iterator

import numpy as np

from ..offline.coarse_system import CoarseSystem
from ..problem.laws.equation import Equation
from ..stepping.functionals import Functionals
from ..support.parallel import Array, largest

# So many moments in time of each flow and each probe are matched, by at most so many modes in all.
MOMENTS, MOST_ADJOINTS = 4, 64


def seeds(space: CoarseSystem, equation: Equation, shift: float, time: float) -> Iterator[Array]:
    """Every direction in which the data acts, so that none goes unseen, and the record's adjoints.

    Modes reach the whole domain. So an error that is small in energy may swamp a small flow, or a
    probe that little has reached. Beside its adjoint, a reading errs by the product of two errors.
    """
    projection, solve = space.projection, space.solver(shift).solve
    yield space.from_fine(np.ones(space.problem.owned), time)
    liftings = np.zeros((space.comm.allreduce(len(space.fixed)), projection.owned))
    liftings[np.arange(len(space.fixed)), space.fixed] = 1.0
    loads = [*map(projection.restrict, equation.shapes)]
    loads += [*projection.restrict_columns(space.lifting.loads).T]
    for load in [*loads, *(space.stiffness @ lifting for lifting in liftings)]:
        yield solve(load.copy())

    record = Functionals(space.problem, space.indicators)
    flows = record.rows[record.drain] + shift * record.rows[record.content]
    probes = record.rows[record.probes][:MOST_ADJOINTS]
    rows = [row for part in (flows, probes) for row in projection.restrict_columns(part.T).T]
    rows = [row for row in rows if largest(space.comm, row)][:MOST_ADJOINTS]
    for _ in range(1 if equation.steady else min(MOMENTS, MOST_ADJOINTS // max(len(rows), 1))):
        yield from (adjoints := [solve(row.copy()) for row in rows])
        rows = [space.mass @ adjoint * shift for adjoint in adjoints]
