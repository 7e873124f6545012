"""The keys of `[domain]`, and of tables such as `[kappa]` that describe a field."""

import math
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from .table import Counts, Positive, Table, Text, Whole

# TOML's nan and inf are entries like any other, but JSON has no such numbers.
Entry = Annotated[
    int | float | str,
    BeforeValidator(lambda v: str(v) if type(v) is float and not math.isfinite(v) else v),
]

STATISTICS = "mean", "variance", "lengths", "covariance", "periodic"


class Domain(Table):
    size: Annotated[list[Positive], Field(min_length=2, max_length=3)] | None = None
    cells: Counts | None = None
    widths: Annotated[list[Positive | list[Positive]], Field(min_length=2, max_length=3)] | None = (
        None
    )
    from_file: bool | None = None
    simplices: bool = False
    mesh: str | None = None
    grid: str | None = None
    weld: bool | None = None
    elements: Literal["nodal", "cells"] | None = None
    refine: Annotated[int, Field(ge=1, le=1000)] = 1
    periodic: list[Literal["x", "y", "z"]] | None = None

    @model_validator(mode="after")
    def _box_or_mesh(self) -> Self:
        if self.mesh and (
            self.size or self.cells or self.simplices or self.widths or self.from_file
        ):
            raise ValueError("mesh stands in place of size, cells, widths, from_file and simplices")
        if not self.mesh and (self.grid or self.weld):
            raise ValueError("grid and weld go with mesh")
        if self.size and self.widths:
            raise ValueError("size and widths both give the box's lengths: give one")
        return self


class FieldKeys(Table):
    file: str | None = None
    format: str | None = None
    shape: Counts | None = None
    fastest: Literal["x", "y", "z"] | None = None
    column: int | str | list[int | str] | None = None
    variable: str | list[str] | None = None
    layer: Whole | None = None
    log: Annotated[Literal["10", "e"], BeforeValidator(str)] | None = None
    facies: dict[str, float | list[float]] | None = None
    levels: Annotated[list[Positive], Field(min_length=2, max_length=2)] | None = None
    dtype: str | None = None
    channel: Whole | None = None
    realisation: Whole | None = None
    flip: list[Literal["x", "y", "z"]] | None = None
    inactive: list[Entry] | None = None
    generate: Literal["channels", "strands", "inclusions", "lognormal", "normal"] | None = None
    contrast: Positive | None = None
    mean: float | None = None
    variance: Annotated[float, Field(ge=0)] | None = None
    lengths: Positive | list[Positive] | None = None
    covariance: Literal["gaussian", "exponential"] | None = None
    periodic: bool | list[Literal["x", "y", "z"]] | None = None
    seed: Whole | str | None = None
    formula: Text | list[Text] | None = None
    regions: dict[str, float | list[float]] | None = None
    factors: dict[str, Text] | None = None

    @property
    def is_gaussian(self) -> bool:
        """Whether it is a random field with given statistics."""
        return self.generate == "normal" or any(getattr(self, k) is not None for k in STATISTICS)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        source = self.need_one("file", "generate", "formula", "regions")
        if self.factors is not None and self.facies is None and self.regions is None:
            raise ValueError("factors goes with facies or regions")
        for key in self.given(source, "factors"):
            owner = "generate" if key in ("contrast", "seed", *STATISTICS) else "file"
            if owner != source:
                raise ValueError(f"{key} goes with {owner}, not with {source}")
        if source == "generate":
            self.seed = self.seed or 0
            if not self.is_gaussian:
                self.contrast = self.contrast or 1e4
            elif self.contrast or self.generate not in ("lognormal", "normal"):
                raise ValueError(
                    f'{", ".join(STATISTICS)} go with generate = "lognormal" or "normal", and '
                    "stand in place of contrast"
                )
        return self
