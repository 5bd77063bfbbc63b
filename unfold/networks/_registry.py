"""The names by which weights files, configs and `solve` find a network's class."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from unfold.networks._network import Network

_Class = TypeVar("_Class", bound="type[Network]")

NETWORKS: "dict[str, type[Network]]" = {}


def register(name: str) -> Callable[[_Class], _Class]:
    """A class decorator that names a network, so that it can be saved, loaded and asked for."""
    if not isinstance(name, str):
        raise TypeError('register needs a name: write @unfold.register("my_method").')

    def enter(cls: _Class) -> _Class:
        taken = NETWORKS.get(name.lower(), cls)
        # A notebook may define the same class again.
        if (taken.__module__, taken.__qualname__) != (cls.__module__, cls.__qualname__):
            raise ValueError(f"The name {name!r} is taken by {taken.__qualname__}. Choose another.")
        NETWORKS[name.lower()] = cls
        cls._name = name.lower()
        return cls

    return enter


def registered_name(name: str) -> str | None:
    """The entry that "fast_htp", "FastHTP" or "fast-htp" means, if there is one."""

    def bare(text: str) -> str:
        return text.lower().replace("_", "").replace("-", "")

    if name in NETWORKS:
        return name
    return next((known for known in NETWORKS if bare(known) == bare(name)), None)
