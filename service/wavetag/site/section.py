"""The base of every table in the configuration."""

from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationInfo, field_validator

from wavetag_kernels.records import Record


def lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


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

    def fill(self, record: Record) -> None:
        """Copy the settings into the record's fields of the same names, for compiled code."""
        for name in type(self).model_fields.keys() & set(record.FIELDS):
            record[name] = getattr(self, name)
