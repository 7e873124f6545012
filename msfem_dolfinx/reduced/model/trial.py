"""A model against a real run."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...estimate.scale import Scale
from ...problem.norms import ratio
from ...stepping.setting import Setting
from ...support.parallel import Array
from .reduced_model import ReducedModel
from .snapshots import Snapshots


class Test(NamedTuple):
    """A model's errors in energy, in L² and in its record, and its two residuals."""

    values: Array
    errors: Array
    residuals: Array


class Trial:
    """A model's run at some values, to be held against a real one as that is corrected."""

    def __init__(self, model: ReducedModel, values: Array, setting: Setting) -> None:
        self._model, self._values, self._problem = model, values, setting.problem
        self._initial = setting.start.values if setting.duration else None
        self._found = self._problem.comm.bcast(model.integrate(values[None], states=True))
        self._earlier = WeakKeyDictionary[Snapshots, list[Array]]()

    def __call__(self, run: Snapshots) -> Test:
        """The norms count at the end and at some times before, and the record throughout."""
        # The first steps smooth away a rough initial state, and a state may pass through nothing.
        last, *earlier = [step for step in run.steps[::-4] if step >= 0.05 * run.steps[-1]]
        if run not in self._earlier:
            self._earlier[run] = [self._norms(run, step) for step in earlier]
        errors, sizes = np.stack([self._norms(run, last), *self._earlier[run]], axis=1)
        worst = np.vectorize(ratio, [float])(errors, np.maximum(sizes, sizes[0])).max(axis=0)
        swings = run.swings()
        differences = swings.rows.copy()
        differences[:, 1:] -= self._found.readings[0, -len(differences) :]
        errors = np.nan_to_num([*worst, swings.of(differences).max()], nan=np.inf, posinf=np.inf)
        return Test(self._values, errors, self._found.residuals[0])

    def _norms(self, run: Snapshots, step: int) -> Array:
        """Those of the error, above those of the state."""
        scale = Scale(self._problem, u := run.values(step), self._initial)
        error = scale.norms(u - self._found.states[0, step] @ self._model.functions)
        return np.array([error, (scale.energy, scale.l2)])
