"""Where a run's time goes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """Sums seconds by name. Time inside a nested block counts for the inner name alone."""

    def __init__(self, *names: str) -> None:
        self.seconds = dict.fromkeys(names, 0.0)
        self._counted = 0.0

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        began, counted = time.perf_counter(), self._counted
        try:
            yield
        finally:
            own = time.perf_counter() - began - (self._counted - counted)
            self._counted += own
            self.add({name: own})

    def add(self, seconds: dict[str, float]) -> None:
        for name, value in seconds.items():
            self.seconds[name] = self.seconds.get(name, 0.0) + value
