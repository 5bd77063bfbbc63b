"""A constructor's arguments, as they are saved."""

import inspect
from typing import Any


def keywords_of(cls: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a call to `cls` by name, defaults included, without self and A."""
    signature = inspect.signature(cls.__init__)
    bound = signature.bind_partial(None, *args, **keywords)
    bound.apply_defaults()
    named: dict[str, Any] = {}
    for name, parameter in list(signature.parameters.items())[2:]:
        if parameter.kind is parameter.VAR_KEYWORD:
            named |= bound.arguments[name]
        elif name in bound.arguments:
            named[name] = bound.arguments[name]
    return named
