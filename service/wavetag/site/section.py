"""The base of every table in the configuration."""

from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationInfo, field_validator

_CODES: dict[Any, str] = {float: "f8", int: "i8", bool: "?"}


def _are_numbers(values: tuple[Any, ...]) -> bool:
    return bool(values) and all(isinstance(value, float) for value in values)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _no_truth_for_a_number(cls, value: Any, info: ValidationInfo) -> Any:
        if (
            isinstance(value, bool)
            and cls.model_fields[str(info.field_name)].annotation is not bool
        ):
            raise ValueError("true and false are not values of this setting")
        return value

    @classmethod
    def scalar_fields(cls) -> list[tuple[str, str]]:
        """The plain settings as fields of a NumPy record, which compiled code can read."""
        fields = cls.model_fields.items()
        return [(name, _CODES[f.annotation]) for name, f in fields if f.annotation in _CODES]

    def as_record(self, dtype: np.dtype[Any]) -> Any:
        record = np.zeros((), dtype)
        for name in type(self).model_fields.keys() & set(dtype.names or ()):
            if not isinstance(value := getattr(self, name), tuple) or _are_numbers(value):
                record[name] = value
        return record
