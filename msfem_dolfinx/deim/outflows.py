"""The outflow of a subspace's functions under each mode of a mobility."""

from functools import partial

import numpy as np

from ..problem.laws.equation import Equation
from ..problem.offset import diffused
from ..support.parallel import Array, total
from .sampled_law import Rows

# Nodes whose products are summed at a time, so that they stay in the cache.
CHUNK = 512


class Outflows:
    """With one mobility m at each node, the outflow is (m Du + D(mu) - u Dm) / 2.

    Args:
        extra: How many tests come before those that are also the functions.
    """

    def __init__(self, equation: Equation, extra: int) -> None:
        problem, self._network, self._extra = equation.problem, equation.network, extra
        self._comm = problem.comm
        self._diffusion = partial(diffused, problem.comm, problem.diffusion)
        self._diffused, self._bends = Rows(problem.owned), Rows(problem.owned)
        self._chunks = [np.s_[..., k : k + CHUNK] for k in range(0, problem.owned, CHUNK)]
        self._known = np.zeros((0, extra, 0))

    def __call__(self, modes: Array, tests: Array) -> Array:
        """[mode, test, function]. Both lists only grow, and what is known is not formed again."""
        (known, rows, columns), extra = self._known.shape, self._extra
        found = np.zeros((len(modes), len(tests), len(tests) - extra))
        for k in range(known, len(modes)):
            found[k] = self._under_mode(modes[: k + 1], tests)
        for j in range(columns, found.shape[2]) if known else ():
            found[:known, :, j] = self._of_function(extra + j, modes[:known], tests)
        found[:known, rows:, :columns] = found[:known, extra:rows, columns:].mT
        found = total(self._comm, found)
        found[:known, :rows, :columns] = self._known
        self._known = found
        return found

    def _under_mode(self, modes: Array, tests: Array) -> Array:
        """This rank's share of the functions' tested outflows, under the last of these modes."""
        if not self._network.plain:
            return self._along_links(modes[-1:], tests[self._extra :], tests).T
        m, bend = modes[-1], self._bends.of(modes, self._diffusion)[-1]
        flows, half = self._diffused.of(tests, self._diffusion), np.zeros((len(tests),) * 2)
        for k in self._chunks:
            half += tests[k] @ (m[k] * flows[k] - bend[k] / 2 * tests[k]).T
        return (half + half.T)[:, self._extra :] / 2

    def _of_function(self, number: int, modes: Array, tests: Array) -> Array:
        """The same for one of the tests, with a row for each mode."""
        if not self._network.plain:
            return self._along_links(modes, tests[number, None], tests)
        flows, bends = self._diffused.of(tests, self._diffusion), self._bends()[: len(modes)]
        u, flow, found = tests[number] / 2, flows[number] / 2, np.zeros((len(modes), len(tests)))
        for k in self._chunks:
            found += (modes[k] * flow[k] - bends[k] * u[k]) @ tests[k].T
            found += (modes[k] * u[k]) @ flows[k].T
        return found

    def _along_links(self, modes: Array, functions: Array, tests: Array) -> Array:
        network = self._network
        falls = (network.conducting(m) * (network.drops @ u) for m in modes for u in functions)
        return np.array([tests @ network.outflow(fall) for fall in falls])
