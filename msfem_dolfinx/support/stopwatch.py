"""Where a run's time goes."""

import time
from typing import Self


class Stopwatch:
    """Sums seconds by name. Time inside a nested block counts for the inner name alone."""

    def __init__(self, *names: str) -> None:
        self.seconds = dict.fromkeys(names, 0.0)
        self._counted, self._open = 0.0, list[tuple[str, float, float]]()

    def __call__(self, name: str) -> Self:
        """For `with`. A generator would cost a short step a few per cent of its time."""
        self._open.append((name, time.perf_counter(), self._counted))
        return self

    def __enter__(self) -> None: ...

    def __exit__(self, *_: object) -> None:
        name, began, counted = self._open.pop()
        own = time.perf_counter() - began - (self._counted - counted)
        self._counted += own
        self.seconds[name] = self.seconds.get(name, 0.0) + own

    def add(self, seconds: dict[str, float]) -> None:
        for name, value in seconds.items():
            self.seconds[name] = self.seconds.get(name, 0.0) + value
