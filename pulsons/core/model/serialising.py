"""A model as plain data that rebuilds it anywhere: the names that users registered are written out."""

from typing import Any

import numpy as np
import sympy as sp

from pulsons.core.model import registry
from pulsons.core.model.analysis import symbol_rows
from pulsons.core.model.reading import Definition

#: Digits that carry a float64 through text unchanged.
_DIGITS = 17


def to_dict(model: Definition) -> dict[str, Any]:
    plain = {
        key: np.asarray(value).tolist() if isinstance(value, np.ndarray) else value
        for key, value in model.given.items()
    }
    if model.kernel:
        name = plain.get("kernel", "peakon")
        plain["kernel"] = name if _is_built_in(name) else model.spelt_out["kernel"]
    if "noise" in plain:
        plain["noise"] = [each for text in plain["noise"] for each in _potential(model, text)]
    if "xi" in plain:
        entries = zip(plain["xi"], model.spelt_out.get("xi", []))
        plain["xi"] = [each for entry, fields in entries for each in ([entry] if _is_built_in(entry) else fields)]
    return plain | {"parameters": dict(model.parameters)}


def _is_built_in(entry: object) -> bool:
    return str(entry).partition("(")[0].strip().lower() in registry.BUILT_IN


def _potential(model: Definition, text: str) -> list[str]:
    terms = dict.fromkeys(term for term in model.noise_terms if term.text == text and term.registered)
    if not terms or _is_built_in(text) or model.profile is not None:
        return [text]
    digits = {n: sp.Float(n, _DIGITS) for term in terms for n in term.expression.atoms(sp.Float)}
    return [str(h.xreplace(digits)) for term in terms for h in term.written_out(*symbol_rows(model))]
