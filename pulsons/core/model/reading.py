"""From a model's arguments to its definition: every text is parsed and checked here, once."""

import re
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from pulsons.core.errors import InputError, located, shorten
from pulsons.core.formulas.parser import parse, symbol
from pulsons.core.formulas.symbolic import on_arrays
from pulsons.core.frozen import FrozenDict, frozen
from pulsons.core.model import registry
from pulsons.core.model.inputs import read_parameters, read_scales, read_start, read_texts
from pulsons.core.model.kernel import ALPHA, LENGTH, Kernel, X
from pulsons.core.model.noise import (
    POSITION,
    Noise,
    expand_family,
    named_or_parsed,
    read_potential,
    read_transport,
    require_periodic,
    state_symbols,
)
from pulsons.core.model.profile import Profile


@dataclass(frozen=True, eq=False)
class Definition:
    """What a model is. It has a kernel or a Hamiltonian of its own, and pulsons or a profile."""

    #: The arguments as they came, and the text that each registered name among them stood for.
    given: Mapping[str, Any]
    spelt_out: Mapping[str, Any]
    alpha: float
    length: float | None
    parameters: dict[str, float]
    #: The number behind each symbol that is not a coordinate.
    values: dict[sp.Symbol, float]
    kernel: Kernel | None
    own_hamiltonian: sp.Expr | None
    profile: Profile | None
    q: np.ndarray
    p: np.ndarray
    q_std: np.ndarray
    p_std: np.ndarray
    count: int
    dimension: int
    noise_terms: tuple[Noise, ...]


def read_definition(arguments: Mapping[str, Any]) -> Definition:
    return _Reader(arguments).definition()


def _at(key: str, value: object) -> AbstractContextManager[None]:
    return located(f"model.{key} = {shorten(value)}")


class _Reader:
    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self.alpha, self.length = read_scales(arguments.get("alpha"), arguments.get("length"))
        scales = {"alpha": self.alpha} | ({} if self.length is None else {"length": self.length})
        self.given: dict[str, Any] = read_texts(arguments) | scales
        self.spelt_out: dict[str, Any] = {}
        self.system = registry.SYSTEMS.get(self.given.get("hamiltonian", "").strip().lower())
        defaults = self.system.parameters if self.system else {}
        self.parameters = self.given["parameters"] = defaults | read_parameters(arguments.get("parameters"))
        self.values = {symbol(name): value for name, value in self.parameters.items()} | {ALPHA: self.alpha}
        if self.length is not None:
            self.values[LENGTH] = self.length
        self.names = {each.name: each for each in self.values}

    def definition(self) -> Definition:
        if "kernel" in self.given and "hamiltonian" in self.given:
            raise InputError("model.kernel and model.hamiltonian are both set; keep one.")
        kernel = None if "hamiltonian" in self.given else self._kernel()
        self.profile = self._profile(kernel)
        q, p, q_std, p_std = map(frozen, self._start())
        self.count, self.dimension = len(q), 1 if q.ndim == 1 else q.shape[1]
        if self.dimension > 1 and self.length is not None:
            raise InputError("periodic domains are one-dimensional; remove model.length.")
        self.box = (
            registry.Box(tuple(q.min(axis=0).tolist()), tuple(q.max(axis=0).tolist()), False) if q.ndim > 1 else None
        )
        own_hamiltonian = None if kernel else self._hamiltonian()
        noise_terms = (*self._potentials(), *self._transport())
        return Definition(
            given=self.given,
            spelt_out=self.spelt_out,
            alpha=self.alpha,
            length=self.length,
            parameters=FrozenDict(self.parameters),
            values=FrozenDict(self.values),
            kernel=kernel,
            own_hamiltonian=own_hamiltonian,
            profile=self.profile,
            q=q,
            p=p,
            q_std=q_std,
            p_std=p_std,
            count=self.count,
            dimension=self.dimension,
            noise_terms=noise_terms,
        )

    def _kernel(self) -> Kernel:
        name = self.given.get("kernel", "peakon")
        text = self.spelt_out["kernel"] = registry.KERNELS.get(name.strip().lower(), name)
        with _at("kernel", name):
            on_line = named_or_parsed(text, "kernel", list(registry.KERNELS), self._in_x)
            return Kernel(on_line, self.values)

    def _profile(self, kernel: Kernel | None) -> Profile | None:
        keys = [key for key in ("u0", "m0") if key in self.given]
        if not keys:
            if "x" in self.given:
                raise InputError("model.x gives the positions of samples of u0 or m0, and there are none; remove it.")
            return None
        if len(keys) > 1 or kernel is None:
            raise InputError("smooth data is one of u0 and m0, with a kernel and no hamiltonian; remove the rest.")
        key, data = keys[0], self.given[keys[0]]
        with _at(key, data) if isinstance(data, str) else located(f"model.{key}"):
            data = self._in_x(data) if isinstance(data, str) else data
            return Profile(key, data, self.given.get("x"), kernel, self.values)

    def _start(self) -> list[np.ndarray]:
        q, p, q_std, p_std = map(self.given.get, ("q", "p", "q_std", "p_std"))
        if self.system:
            q = self._numbers(self.system.q) if q is None else q
            p = self._numbers(self.system.p) if p is None else p
        return read_start(q, p, q_std, p_std, smooth=self.profile is not None)

    def _hamiltonian(self) -> sp.Expr:
        with _at("hamiltonian", self.given["hamiltonian"]):
            text = self.system.hamiltonian if self.system else self.given["hamiltonian"]
            return named_or_parsed(text, "system", list(registry.SYSTEMS), self._in_state)

    def _potentials(self) -> list[Noise]:
        if self.system:
            self.given.setdefault("noise", [self.system.noise])
        terms = []
        for i, text in enumerate(self.given.get("noise", [])):
            with _at(f"noise[{i}]", text):
                terms += read_potential(text, self.dimension, self.names, self._in_state)
        return terms

    def _transport(self) -> list[Noise]:
        terms = []
        for i, entry in enumerate(self.given.get("xi", [])):
            with _at(f"xi[{i}]", entry):
                fields = expand_family(entry, self.names, self.values, self.box)
                new = [read_transport(field, self.dimension, self.names) for field in fields]
            for term in new if self.length else []:
                require_periodic(term, POSITION, self.values)
            terms += new
            self.spelt_out.setdefault("xi", []).append(fields)
        return terms

    def _numbers(self, texts: Sequence[str]) -> np.ndarray:
        return np.array(on_arrays([parse(text, self.names) for text in texts], self.values))

    def _in_x(self, text: str) -> sp.Expr:
        return parse(text, self.names | {"x": X})

    def _in_state(self, text: str) -> sp.Expr:
        q, p = state_symbols(self.count, self.dimension)

        def explain(name: str) -> str | None:
            if not re.fullmatch(r"[qp][0-9]*[xyz]?", name):
                return None
            if self.profile is not None:
                return "smooth data has no numbered pulsons; give transport noise in model.xi."
            have = " and ".join(map(str, p)) if len(p) < 3 else f"{p[0]} to {p[-1]}"
            return f"this model has {self.count} pulson(s), so it has {have} only, and likewise for q."

        return parse(text, self.names | {z.name: z for z in (*q, *p)}, explain)
