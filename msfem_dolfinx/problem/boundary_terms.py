"""What each side and well gives at its nodes, at a time or over a step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..support.parallel import Array, Indices
from .given import Amount, NodalData
from .schedule import Window, is_scheduled, just_before, mean, mean_of_field


@dataclass(eq=False)
class Term:
    """What one side or well gives: values at its nodes, or a load on them.

    Attributes:
        kind: `"value"`, `"flux"`, `"transfer"` or `"rate"`.
        given: The value, flux, ambient value or rate, as the user gave it.
        nodes: The owned nodes, ascending. No node is in two terms that give values.
        data: Reads what was given.
        spread: Turns what was read into the values or the load at `nodes`.
        transfer: For a Robin side, ∫ transfer v ds at `nodes`.
    """

    name: str
    kind: str
    given: Any
    nodes: Indices
    data: NodalData | Amount
    spread: Callable[[Any], Array]
    transfer: Array | None = None

    @property
    def separable(self) -> Amount | None:
        """The function of t by which the term is a multiple of its `shape`, if there is one."""
        return self.data if isinstance(self.data, Amount) else self.data.amount

    @property
    def unit(self) -> Array:
        """The term where its value, or its ambient value, is 1."""
        return np.ones(len(self.nodes)) if self.transfer is None else self.transfer

    @cached_property
    def shape(self) -> Array:
        """The term where what is given is 1. All ranks must ask for it the first time."""
        return self.spread(1.0)

    def amount(self, time: float, window: Window | None = None) -> float:
        """How much of `shape` a separable term holds."""
        amount = self.separable
        assert amount is not None
        if window and self.is_rate and amount.timed:
            return mean(amount.function, window)
        return amount(self._when(time))

    def __call__(self, time: float, window: Window | None = None) -> Array:
        if self.separable:
            return self.amount(time, window) * self.shape
        if window and self.is_rate:
            breaks = self.given.breaks(window.integrals.end)
            return self.spread(mean_of_field(self.data, breaks, window))
        return self.spread(self.values(time))

    def values(self, time: float) -> Any:
        """Its data as it was given, before it is spread."""
        return self.data(self._when(time))

    @cached_property
    def is_rate(self) -> bool:
        """Whether it is a well's rate or a flux on a schedule, whose volume is to be exact."""
        return self.kind == "rate" or (self.kind == "flux" and is_scheduled(self.given))

    def within(self, time: float, end: float) -> float:
        """A stage may reach past the end of the run, which a table need not cover."""
        return min(time, end) if is_scheduled(self.given) else time

    def _when(self, time: float) -> float:
        return just_before(time) if is_scheduled(self.given) else time


class Sum:
    """Some terms at the union of their nodes, for one run: what is not timed is read only once."""

    def __init__(self, terms: list[Term], nodes: Indices, end: float) -> None:
        self._steady, self._timed, self._end = np.zeros(len(nodes)), [], end
        for term in terms:
            places = np.searchsorted(nodes, term.nodes)
            if term.data.timed:
                self._timed.append((term, places))
            else:
                self._steady[places] += term(0.0)
        self._latest: tuple[tuple, Array] = (), self._steady

    def __call__(self, time: float, window: Window | None = None) -> Array:
        if self._timed and (key := (time, window and window.spans)) != self._latest[0]:
            values = self._steady.copy()
            for term, places in self._timed:
                values[places] += term(term.within(time, self._end), window)
            self._latest = key, values
        return self._latest[1]
