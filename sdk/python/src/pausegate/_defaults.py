"""The defaults of a tool call's arguments. They are worked out once, and the card shows them."""

import typing
from collections.abc import Iterator, Mapping
from typing import Any

from ._values import plain


def with_defaults(args: Any, schema: Any) -> Any:
    """`args` with the fixed defaults that the tool's JSON schema gives the rest."""
    return _filled(args, schema, schema, None)


def with_shown(args: Any, schema: Any, shown: Any) -> Any:
    """`args` with the card's value for each default that the tool would make anew, such as an id.

    Fixed and empty defaults stay unset, since a tool may tell unset fields from set ones.
    """
    return args if shown is None else _filled(args, schema, schema, shown)


def _filled(args: Any, schema: Any, root: Any, shown: Any) -> Any:
    if not isinstance(schema, Mapping):
        return args
    if isinstance(reference := schema.get("$ref"), str):
        return _filled(args, root.get("$defs", {}).get(reference.rpartition("/")[2]), root, shown)
    choices = [choice for choice in schema.get("anyOf", ()) if choice != {"type": "null"}]
    if len(choices) == 1:
        return _filled(args, choices[0], root, shown)

    def inner(key: Any, item: Any, field: Any) -> Any:
        if shown is None:
            return _filled(item, field, root, None)
        try:
            return item if shown[key] is None else _filled(item, field, root, shown[key])
        except (LookupError, TypeError):
            return item

    if isinstance(args, list):
        return [inner(index, item, schema.get("items")) for index, item in enumerate(args)]
    if not isinstance(args, dict):
        return args
    known = schema.get("properties", {})
    filled = {name: inner(name, item, known.get(name)) for name, item in args.items()}
    for name, field in known.items():
        is_fixed = isinstance(field, Mapping) and "default" in field
        if shown is None and is_fixed:
            filled.setdefault(name, field["default"])
        elif not is_fixed and isinstance(shown, dict) and shown.get(name, []) not in ([], {}):
            filled.setdefault(name, shown[name])
    return filled


def with_generated(args: Any, hint: Any) -> Any:
    """`args` with a value from each default factory of a Pydantic model, and of those inside it."""
    if isinstance(args, list):
        return [with_generated(item, hint) for item in args]
    models = list(_models(hint))
    if not isinstance(args, dict) or len(models) != 1:
        return args
    filled = dict(args)
    for name, field in models[0].model_fields.items():
        key = field.alias or name
        if key in args:
            filled[key] = with_generated(args[key], field.annotation)
        elif field.default_factory and name not in args:
            value = plain(field.get_default(call_default_factory=True, validated_data=filled))
            filled |= {} if value in ([], {}) else {key: value}
    return filled


def _models(hint: Any) -> Iterator[Any]:
    if isinstance(getattr(hint, "model_fields", None), Mapping):
        yield hint
    elif typing.get_origin(hint) not in (dict, Mapping):
        for inner in typing.get_args(hint):
            yield from _models(inner)


def includes(shown: Any, args: Any) -> bool:
    """Whether a card has these arguments, and beyond them only more keys: generated defaults."""
    if isinstance(shown, dict) and isinstance(args, dict):
        return all(name in shown and includes(shown[name], item) for name, item in args.items())
    if isinstance(shown, list) and isinstance(args, list):
        return len(shown) == len(args) and all(map(includes, shown, args))
    return type(shown) is type(args) and bool(shown == args)
