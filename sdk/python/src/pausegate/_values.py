"""Python values as the JSON that a card shows.

Pydantic is optional. It is looked up among the loaded modules, since no value can be one of its
models unless the program has imported it.
"""

import dataclasses
import datetime
import enum
import hashlib
import json
import math
import sys
import uuid
from collections.abc import Mapping
from decimal import Decimal
from pathlib import PurePath
from typing import Any


def is_model(value: Any) -> bool:
    pydantic = sys.modules.get("pydantic")
    return pydantic is not None and isinstance(value, pydantic.BaseModel)


def fields_of(value: Any) -> dict[str, Any] | None:
    """The fields of a Pydantic model or a dataclass, or None for any other value."""
    if is_model(value):
        # Not `model_dump`, which leaves out or rewrites whatever the model's author chose to.
        return dict(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return None


def plain(value: Any, *, strict: bool = False) -> Any:
    """`value` as JSON data, the same in every process.

    What has no exact JSON form is described, or with `strict` raises a `TypeError`.
    """
    if isinstance(value, enum.Enum):
        return plain(value.value, strict=strict)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, Decimal | uuid.UUID | PurePath):
        return str(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat().replace("+00:00", "Z")
    if isinstance(value, datetime.timedelta):
        return str(value)
    if (fields := fields_of(value)) is not None:
        if is_model(value) and set(fields) == {"root"} and value.__pydantic_root_model__:
            return plain(fields["root"])
        # Pydantic can describe every type that its models hold.
        return plain(fields, strict=strict and not is_model(value))
    if isinstance(value, Mapping):
        shown = {name_of(key): plain(item, strict=strict) for key, item in value.items()}
        if len(shown) != len(value):
            raise TypeError("two keys of one mapping read the same as text")
        return shown
    if isinstance(value, list | tuple):
        return [plain(item, strict=strict) for item in value]
    if strict:
        raise TypeError(f"this {type(value).__name__} has no JSON form")
    return _described(value)


def name_of(key: Any) -> str:
    return str(plain(key))


def _described(value: Any) -> Any:
    if isinstance(value, set | frozenset):
        return sorted(map(plain, value), key=repr)
    core = sys.modules.get("pydantic_core")
    if core is None or isinstance(value, float) or hasattr(value, "__next__"):
        return repr(value)
    return core.to_jsonable_python(value, fallback=repr, bytes_mode="base64")


def same(left: Any, right: Any) -> bool:
    """Whether two pieces of JSON data are equal. Unlike `==`, it tells `true` from `1`."""
    return json.dumps(left, sort_keys=True) == json.dumps(right, sort_keys=True)


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(plain(parts), sort_keys=True).encode()).hexdigest()[:32]
