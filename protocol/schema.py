"""Requests are declared once, as NamedTuples, and checked against their annotations at the edge.

Fields travel in order. A sender may leave off trailing fields that have defaults, so a later
version adds a field by appending one with a default.
"""

import errno
from collections.abc import Callable
from types import NoneType, UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

from protocol.errors import printable

Request = tuple[Any, ...]
_Check = Callable[[Any], bool]
_Declared = TypeVar("_Declared", bound=type[Request])

U32 = Annotated[int, range(1 << 32)]
U63 = Annotated[int, range(1 << 63)]
I64 = Annotated[int, range(-(1 << 63), 1 << 63)]

WIRE_NAMES: dict[type[Request], str] = {}


class _Form:
    """What the fields of one kind of request must be."""

    def __init__(self, name: str, cls: Any, is_open_ended: bool) -> None:
        self._name, self._cls, self._is_open_ended = name, cls, is_open_ended
        self._checks: list[_Check] = [_check_for(each) for each in cls.__annotations__.values()]
        self._defaults: tuple[Any, ...] = tuple(cls._field_defaults.values())

    def fill(self, fields: object) -> Request:
        name, cls, checks = self._name, self._cls, self._checks
        if self._is_open_ended and type(fields) is tuple:
            fields = fields[: len(checks)]
        required = len(checks) - len(self._defaults)
        if type(fields) is not tuple or not required <= len(fields) <= len(checks):
            raise OSError(errno.EINVAL, f"{name} takes the fields [{', '.join(cls._fields)}]")
        for index, value in enumerate(fields):
            if not checks[index](value):
                field = cls._fields[index]
                raise OSError(errno.EINVAL, f"{name}: {field} is of the wrong type or out of range")
        request: Request = tuple.__new__(cls, fields + self._defaults[len(fields) - required :])
        return request


class Catalog:
    """The requests of one protocol, by their names on the wire."""

    def __init__(self) -> None:
        self.requests: dict[str, Any] = {}
        self._forms: dict[str, _Form] = {}
        self._open_ended: set[str] = set()

    def request(self, name: str, *, open_ended: bool = False) -> Callable[[_Declared], _Declared]:
        """An open-ended request ignores fields that a later version has appended."""
        if open_ended:
            self._open_ended.add(name)

        def declare(cls: _Declared) -> _Declared:
            self.requests[name] = cls
            WIRE_NAMES[cls] = name
            return cls

        return declare

    def parse(self, name: object, fields: object) -> Request:
        """The typed request, or an OSError that names what is wrong with it."""
        if type(name) is not str or name not in self.requests:
            shown = printable(name[:40]) if type(name) is str else "that is not a string"
            raise OSError(errno.ENOSYS, f"unknown request {shown}")
        form = self._forms.get(name)
        if form is None:
            form = self._forms[name] = _Form(name, self.requests[name], name in self._open_ended)
        return form.fill(fields)


def _check_for(annotation: Any) -> _Check:
    if annotation is Any:
        return lambda value: True
    origin, args = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        allowed = args[1]
        return lambda value: type(value) is int and value in allowed
    if origin in (Union, UnionType):
        first, *others = (_check_for(arg) for arg in args if arg is not NoneType)
        optional = NoneType in args
        return lambda value: (
            optional if value is None else first(value) or any(check(value) for check in others)
        )
    if origin is tuple and args[-1] is ...:
        each = _check_for(args[0])
        return lambda value: type(value) is tuple and all(map(each, value))
    if origin is tuple:
        checks = [_check_for(arg) for arg in args]
        return lambda value: (
            type(value) is tuple
            and len(value) == len(checks)
            and all(check(item) for check, item in zip(checks, value, strict=True))
        )
    return lambda value: type(value) is annotation
