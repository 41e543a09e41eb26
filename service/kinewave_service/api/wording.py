"""Put what is wrong with a request in plain words."""

from collections.abc import Mapping
from typing import Any

_SAYINGS = {
    "greater_than_equal": "must be at least {ge:g}",
    "greater_than": "must be above {gt:g}",
    "less_than_equal": "must be at most {le:g}",
    "less_than": "must be below {lt:g}",
    "missing": "is missing",
    "extra_forbidden": "is not known here; check its spelling",
    "finite_number": "must be a finite number",
    "literal_error": "must be {expected}",
    "string_too_long": "must have at most {max_length} characters",
    "too_long": "must have at most {max_length} items",
    "json_invalid": "is not valid JSON",
    "model_attributes_type": "must be a JSON object",
}
_KINDS = {"float": "a number", "int": "a whole number", "bool": "true or false", "string": "text", "list": "a list"}


def in_plain_words(error: Mapping[str, Any]) -> str:
    """Reword one of pydantic's errors."""
    name = next((part for part in error["loc"][:0:-1] if isinstance(part, str)), "the body")
    if saying := _SAYINGS.get(error["type"]):
        return f"{name} {saying.format(**error.get('ctx', {}))}"
    kind = _KINDS.get(error["type"].partition("_")[0])
    return f"{name} must be {kind}" if kind else f"{name} is not valid"
