"""Where a model is tested next: a search of its ranges for the largest residual."""

import numpy as np

from ...support.parallel import Array, Indices
from .family import Family
from .reduced_model import ReducedModel
from .trial import Test

# Besides the corners, there are this many candidates times 4 for each parameter, up to that many.
FEWEST, MOST = 16, 4096
# Between whole searches, this many of the worst so far are asked again, and twice as many others.
REVISITED = 128


class Candidates:
    """Points of the unit cube: its corners, and points spread over its faces and its inside."""

    def __init__(self, family: Family) -> None:
        from scipy.stats import qmc  # it takes a quarter of the package's time to import

        count, self._family, self._random = len(family.names), family, np.random.default_rng(0)
        corners = self._random.integers(0, 2, (8 * 2 ** min(count, 8), count))
        spread = qmc.Sobol(count, rng=0).random(min(FEWEST * 4**count, MOST))
        spread[1::2] = np.clip(1.5 * spread[1::2] - 0.25, 0, 1)
        self._points = np.unique(np.vstack([corners, spread]), axis=0)
        self.values = family.from_unit(self._points)
        self.corners = np.flatnonzero((self._points % 1 == 0).all(axis=1))
        self._gaps = np.linalg.norm(self._points - 0.5, axis=1)
        self._residuals, self.whole = np.full((len(self._points), 2), np.inf), False

    def ask(self, model: ReducedModel, calibration: Array, whole: bool) -> None:
        """Find this model's residuals: at all candidates, or only where they matter most."""
        which = np.arange(len(self._points))
        self.whole = whole or len(which) <= 3 * REVISITED
        if not self.whole:
            worst = np.argsort(-self._scores(calibration), kind="stable")[:REVISITED]
            which = np.union1d(worst, self._random.choice(which, 2 * REVISITED))
        self._asked, self._untested = which, np.ones(len(self._points), dtype=bool)
        found = model.shared_out(self.values[which], readings=False).residuals
        self._residuals[which] = np.nan_to_num(found, nan=1e100, posinf=1e100)

    def next(self, calibration: Array, worst: int, farthest: int) -> Array:
        """Values with the largest residuals, kept apart, and those in the widest gaps so far."""
        chosen, scores = list[int](), np.zeros(len(self._points))
        scores[self._asked] = (self._scores(calibration) * self._untested)[self._asked]
        for k in range(worst + farthest):
            best = _first_largest(scores if k < worst else self._gaps * self._untested)
            distances = np.linalg.norm(self._points - self._points[best], axis=1)
            self._gaps, self._untested[best] = np.minimum(self._gaps, distances), False
            scores *= np.minimum(distances / 0.3 / self._points.shape[1] ** 0.5, 1.0)
            chosen.append(best)
        return self.values[list(dict.fromkeys(chosen))]

    def largest(self) -> Array:
        """Each residual, among the candidates that the model has not been tested at."""
        return self._residuals[self._untested].max(axis=0, initial=0)

    def sample(self, count: int) -> Array:
        """Values at so many of the corners, and at as many other candidates."""
        corners: Indices = self._random.permutation(self.corners)[:count]
        return self.values[np.union1d(corners, self._random.choice(len(self.values), count))]

    def _scores(self, calibration: Array) -> Array:
        return (self._residuals * calibration).max(axis=1) + 1e-30


def calibrated(tests: list[Test]) -> Array:
    """The largest ratios of error to residual in these tests.

    The first stands for the energy and the record, and the second for L².
    """
    ratios = [np.array([t.errors[::2].max(), t.errors[1]]) / (t.residuals + 1e-9) for t in tests]
    return np.nan_to_num(ratios, nan=1.0, posinf=1.0).max(axis=0) if tests else np.ones(2)


def _first_largest(scores: Array) -> int:
    """Round-off must not decide between values that symmetry makes equal."""
    return int((scores >= scores.max() * (1 - 1e-4)).argmax())
