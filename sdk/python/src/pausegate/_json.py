"""JSON whose exact text matters: a receipt signs the bytes of the arguments, not their meaning."""

import json
import re
from typing import Any

_DECODER = json.JSONDecoder()
_PUNCTUATION = re.compile(r"[\s,:]*")


def encode(value: Any) -> bytes:
    return json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode()


def items(text: str) -> list[str]:
    """The source text of each item of an array, or of each key and value of an object."""
    text = text.strip()
    found: list[str] = []
    position = 1
    while True:
        gap = _PUNCTUATION.match(text, position)
        start = gap.end() if gap else position
        if start >= len(text) - 1:
            return found
        position = _DECODER.raw_decode(text, start)[1]
        found.append(text[start:position])


def member(text: str, *path: str) -> str:
    """The source text at `path` inside nested objects, or `null` if nothing is there."""
    for name in path:
        parts = items(text) if text.lstrip().startswith("{") else []
        members = dict(zip(map(json.loads, parts[::2]), parts[1::2], strict=True))
        text = members.get(name, "null")
    return text
