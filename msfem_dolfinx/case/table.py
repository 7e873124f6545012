"""What all tables of a case file share."""

from datetime import date
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

Positive = Annotated[float, Field(gt=0)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Count = Annotated[int, Field(ge=1, le=10**12)]
Whole = Annotated[int, Field(ge=0)]
Counts = Annotated[list[Count], Field(min_length=2, max_length=3)]
# A bare number is a formula too.
Text = Annotated[str, BeforeValidator(lambda v: repr(v) if type(v) in (int, float) else v)]
# TOML has dates of its own.
Date = Annotated[str, BeforeValidator(lambda v: str(v) if isinstance(v, date) else v)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    def given(self, *leave_out: str) -> dict[str, Any]:
        """The keys that have a value, as keyword arguments for the library."""
        return self.model_dump(exclude=set(leave_out), exclude_none=True)

    def need_one(self, *keys: str) -> str:
        present = [key for key in keys if getattr(self, key) is not None]
        if len(present) != 1:
            raise ValueError(f"give exactly one of {', '.join(keys)}")
        return present[0]
