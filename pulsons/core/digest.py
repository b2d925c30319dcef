"""A short name for a call's arguments, which is the same on every rank and in every run."""

import hashlib
import json
from collections.abc import Mapping

import numpy as np


def digest(arguments: object) -> str:
    return hashlib.sha256(json.dumps(arguments, sort_keys=True, default=_plain).encode()).hexdigest()[:24]


def _plain(value: object) -> object:
    if isinstance(value, Mapping):  # a Dataset is one
        return {str(name): each for name, each in value.items()}
    array = np.asarray(value)
    if array.dtype.kind == "O":
        return repr(value)
    return array.item() if array.ndim == 0 else f"{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"
