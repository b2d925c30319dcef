"""A model as plain data that rebuilds it anywhere: the names that users registered are written out."""

from typing import Any

import numpy as np
import sympy as sp

from pulsons.core.model import registry
from pulsons.core.model.analysis import symbol_rows
from pulsons.core.model.inputs import FIELD_KEYS
from pulsons.core.model.reading import Definition

#: Digits that carry a float64 through text unchanged.
_DIGITS = 17


def to_dict(model: Definition) -> dict[str, Any]:
    plain = {
        key: np.asarray(value).tolist() if isinstance(value, np.ndarray) else value
        for key, value in sorted(model.given.items())
    }
    if model.kernel:
        name = plain.get("kernel", "peakon")
        plain["kernel"] = name if registry.is_built_in(name, registry.KERNELS) else model.spelt_out["kernel"]
    if "noise" in plain:
        plain["noise"] = [each for text in plain["noise"] for each in _potential(model, text)]
    for key in plain.keys() & FIELD_KEYS:
        entries = zip(plain[key], model.spelt_out.get(key, []))
        kept = ([entry] if registry.is_built_in(entry, registry.FIELDS) else fields for entry, fields in entries)
        plain[key] = [each for fields in kept for each in fields]
    return plain | {"parameters": dict(model.parameters)}


def _potential(model: Definition, text: str) -> list[str]:
    terms = dict.fromkeys(term for term in model.noise_terms if term.text == text and term.registered)
    if not terms or registry.is_built_in(text, registry.POTENTIALS) or model.profile is not None:
        return [text]
    digits = {n: sp.Float(n, _DIGITS) for term in terms for n in term.expression.atoms(sp.Float)}
    return [str(h.xreplace(digits)) for term in terms for h in term.written_out(*symbol_rows(model))]
