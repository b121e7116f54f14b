"""Many arrays that compiled code takes as one pointer.

Numba passes a tuple of arrays as seven words for each, at every call. For the trigger's state that
costs more than the fit, and much of the compilation. A bundle keeps those words in memory instead.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, cast, dataclass_transform

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    NativeValue,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

_WORD = ir.IntType(64)


def _words(value: Any) -> Iterator[int]:
    """As Numba lays the value out. Every member of these is eight bytes wide."""
    if isinstance(value, np.ndarray):
        yield from (0, 0, value.size, value.itemsize, value.ctypes.data)
        yield from value.shape + value.strides
    elif isinstance(value, tuple):
        for item in value:
            yield from _words(item)
    else:
        yield value.address if isinstance(value, Bundle) else int(np.float64(value).view(np.int64))


@dataclass_transform(frozen_default=True)
class Bundle:
    """Declare it like a dataclass. A field is an array, a float, a tuple of those, or a bundle."""

    address: int  # of its words

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False)

    def __post_init__(self) -> None:
        words = np.fromiter(_words(tuple(vars(self).values())), np.int64)
        vars(self).update(_words=words, address=words.ctypes.data)

    def __reduce__(self) -> tuple[Any, ...]:  # a copy has addresses of its own
        return type(self), tuple(_fields(self).values())


def _fields(bundle: Any) -> dict[str, Any]:
    return {field.name: getattr(bundle, field.name) for field in dataclasses.fields(bundle)}


class _BundleType(types.Type):
    def __init__(self, name: str, fields: tuple[tuple[str, tuple[Any, int]], ...]) -> None:
        self.fields, self._key = dict(fields), (name, fields)  # each one's type and first word
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self._key


@typeof_impl.register(Bundle)
def _type_of(bundle: Bundle, _context: Any) -> _BundleType:
    if known := vars(bundle).get("_type"):  # Numba takes long over each kind of record
        return cast(_BundleType, known)
    fields, at = [], 0
    for name, value in _fields(bundle).items():
        fields.append((name, (numba.typeof(value), at)))
        at += len(list(_words(value)))
    vars(bundle)["_type"] = kind = _BundleType(type(bundle).__name__, tuple(fields))
    return kind


@register_model(_BundleType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _BundleType

    def generic_resolve(self, kind: _BundleType, name: str) -> Any:
        return kind.fields[name][0] if name in kind.fields else None


@lower_getattr_generic(_BundleType)
def _read(context: Any, builder: Any, kind: _BundleType, address: Any, name: str) -> Any:
    member, at = kind.fields[name]
    pointer = context.get_value_type(member).as_pointer()
    value = builder.load(builder.inttoptr(builder.add(address, _WORD(8 * at)), pointer))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so loops hoist it
    return value


@unbox(_BundleType)
def _unbox(_kind: Any, bundle: Any, context: Any) -> Any:
    """The name is made once. To make it at each call would cost as much as encoding a tag."""
    builder, api = context.builder, context.pyapi
    name = ir.GlobalVariable(builder.module, api.pyobj, builder.module.get_unique_name("address"))
    name.linkage, name.initializer = "internal", api.pyobj(None)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(name))):
        text = context.context.insert_const_string(builder.module, "address")
        shape = ir.FunctionType(api.pyobj, [text.type])
        intern = cgutils.get_or_insert_function(builder.module, shape, "PyUnicode_InternFromString")
        builder.store(builder.call(intern, [text]), name)
    number = api.object_getattr(bundle, builder.load(name))
    address = builder.ptrtoint(api.long_as_voidptr(number), _WORD)
    api.decref(number)
    return NativeValue(address, is_error=api.c_api_error())
