"""The settings under [extra]: a DAQ's own numbers, and how a tag sums each of them up."""

import re
from typing import Annotated, Literal, get_args

from pydantic import AfterValidator, BeforeValidator, Field

from wavetag.site.expressions import is_reserved
from wavetag.site.section import lower_case
from wavetag.wire import tag
from wavetag.wire.format import MAX_EXTRAS

Statistic = Literal["median", "mean", "min", "max", "sum"]
STATISTICS: tuple[str, ...] = get_args(Statistic)
_TAKEN = {*tag.Field.__members__, *tag.constant_fields("", "")}
_TAKEN |= {"error", "event_name", "file", "answered_by"}


def _check_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]{0,30}", name):
        raise ValueError("a name must be 1 to 31 letters, digits or _, and begin with no digit")
    if name.lower() in _TAKEN or is_reserved(name.lower()):
        raise ValueError("a tag or a cut already uses that name; choose another")
    return name


Extra = Annotated[
    dict[
        Annotated[str, AfterValidator(_check_name)],
        Annotated[Statistic, BeforeValidator(lower_case)],
    ],
    Field(max_length=MAX_EXTRAS),
]
