"""Where a run's time goes."""

import time
from typing import Self

# Forms are compiled when first needed, in any stage, and never again on that machine.
COMPILING = "compiling"


class Stopwatch:
    """Sums seconds by name. Time inside a nested block counts for the inner name alone.

    So does any time that another stopwatch spends meanwhile under `COMPILING`.
    """

    _compiled = 0.0

    def __init__(self, *names: str) -> None:
        self.seconds = dict.fromkeys([COMPILING, *names], 0.0)
        self._counted, self._open = 0.0, list[tuple[str, float, float]]()
        self._seen = Stopwatch._compiled

    def __call__(self, name: str) -> Self:
        """For `with`. A generator would cost a short step a few per cent of its time."""
        self._count_compiling()
        self._open.append((name, time.perf_counter(), self._counted))
        return self

    def __enter__(self) -> None: ...

    def __exit__(self, *_: object) -> None:
        self._count_compiling()
        name, began, counted = self._open.pop()
        own = time.perf_counter() - began - (self._counted - counted)
        self._counted += own
        self.seconds[name] = self.seconds.get(name, 0.0) + own
        if name == COMPILING:
            self._seen = Stopwatch._compiled = Stopwatch._compiled + own

    def _count_compiling(self) -> None:
        since, self._seen = Stopwatch._compiled - self._seen, Stopwatch._compiled
        if since and self._open:
            self._counted += since
            self.seconds[COMPILING] += since

    def add(self, seconds: dict[str, float]) -> None:
        for name, value in seconds.items():
            self.seconds[name] = self.seconds.get(name, 0.0) + value
