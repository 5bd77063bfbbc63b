"""Results as strict JSON."""

import json
import math
import os
from collections.abc import Mapping
from typing import Any

from unfold.io._atomic import atomic_path


def write_json(path: str | os.PathLike[str], values: Any) -> None:
    """Write atomically. Arrays become lists. NaN and infinity, which JSON lacks, become null."""
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps(_plain(values), indent=2) + "\n", encoding="utf-8")


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
