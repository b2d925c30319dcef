"""The model, written once. Every solver derives its equations from it."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from pulsons.core import registry
from pulsons.core.errors import InputError, UnsupportedError, located, shorten, unknown
from pulsons.core.expressions import canonical, parse, symbol
from pulsons.core.kernel import ALPHA, LENGTH, Kernel, X
from pulsons.core.model_input import MODEL_KEYS, numeric_array, read_parameters, read_scales, read_start, read_texts
from pulsons.core.noise import (
    AXES,
    MOMENTUM,
    POSITION,
    Noise,
    cancels,
    expand_family,
    named_or_parsed,
    read_potential,
    read_transport,
    require_periodic,
)
from pulsons.core.profile import Profile
from pulsons.core.symbolic import derivative, on_arrays, vector_field


class Model:
    """dq = H_p dt + sum h_p o dW, dp = -H_q dt - sum h_q o dW, with H = 1/2 sum p_a p_b K(q_a - q_b).

    kernel: "peakon" (the default), "gaussian", a registered name, or an even expression in x and alpha.
    q, p: the start, one entry a pulson; or one row a pulson, in two or three dimensions.
    q_std, p_std: standard deviations of an independent normal spread around the start.
    noise: potentials h_i in q1, p1, ..., or registered names. xi: transport fields, or registered families.
    length: the period of the domain; the real line if absent.
    u0, m0: smooth data in place of q and p, as an expression in x or as samples (at `x`, if given).
    hamiltonian: any other H in place of the kernel, or "kubo" or "vortices".
    parameters: the values of the other names in the expressions.
    """

    def __init__(
        self,
        *,
        kernel: str | None = None,
        alpha: float = 1.0,
        q: ArrayLike | None = None,
        p: ArrayLike | None = None,
        q_std: ArrayLike | None = None,
        p_std: ArrayLike | None = None,
        noise: str | Sequence[str] | None = None,
        xi: str | float | Sequence[Any] | None = None,
        length: float | None = None,
        u0: str | ArrayLike | None = None,
        m0: str | ArrayLike | None = None,
        x: ArrayLike | None = None,
        hamiltonian: str | None = None,
        parameters: Mapping[str, float] | None = None,
        **misspelt: Any,
    ) -> None:
        given = {key: value for key, value in locals().items() if key in MODEL_KEYS and value is not None}
        for key in misspelt:
            raise unknown("model key", key, MODEL_KEYS)
        self.alpha, self.length = read_scales(alpha, length)
        self._given = read_texts(given) | {key: getattr(self, key) for key in ("alpha", "length") if key in given}
        self._written_out: dict[str, Any] = {}
        system = registry.SYSTEMS.get(self._given.get("hamiltonian", "").strip().lower())
        self.parameters = (system.parameters if system else {}) | read_parameters(parameters)
        self.values = {symbol(name): value for name, value in self.parameters.items()} | {ALPHA: self.alpha}
        if self.length is not None:
            self.values[LENGTH] = self.length
        self._names = {each.name: each for each in self.values}

        if kernel is not None and hamiltonian is not None:
            raise InputError("model.kernel and model.hamiltonian are both set; keep one.")
        self.kernel = None if hamiltonian is not None else self._read_kernel(self._given.get("kernel", "peakon"))
        self.profile = self._read_profile()
        if system:
            self._given.setdefault("noise", [system.noise])
            q, p = (self._numbers(default) if own is None else own for own, default in ((q, system.q), (p, system.p)))
        self.q, self.p, self.q_std, self.p_std = read_start(q, p, q_std, p_std, smooth=self.profile is not None)
        self.count = len(self.q)
        self.dimension = 1 if self.q.ndim == 1 else self.q.shape[1]
        if self.dimension > 1 and self.length is not None:
            raise InputError("periodic domains are one-dimensional; remove model.length.")
        if hamiltonian is not None:
            with self._at("hamiltonian", hamiltonian):
                text = system.hamiltonian if system else hamiltonian
                self._own_hamiltonian = named_or_parsed(text, "system", list(registry.SYSTEMS), self._in_state)
        self.noise_terms = self._read_noise()
        self.processes = sum(term.processes(self.count) for term in self.noise_terms)

    def replace(self, **changes: Any) -> "Model":
        """A copy with some arguments changed. New parameters are merged into the old."""
        changes["parameters"] = self.parameters | read_parameters(changes.get("parameters"))
        return Model(**(self._given | changes))

    def sampled(self, count: int) -> "Model":
        """Smooth data as `count` evenly spaced pulsons."""
        if self.profile is None or not isinstance(count, int | np.integer) or count < 4:
            raise InputError("sampling pulsons takes smooth data, u0 or m0, and a whole count of at least 4.")
        q, p = self.profile.pulsons(count)
        return self.replace(q=q, p=p, u0=None, m0=None, x=None)

    @cached_property
    def symbols(self) -> tuple[list[sp.Symbol], list[sp.Symbol]]:
        """q1, q2, ... and p1, p2, ...; in the plane, q1x, q1y, q2x, ..."""
        suffixes = AXES[: self.dimension] if self.dimension > 1 else [""]
        q, p = ([symbol(f"{kind}{a + 1}{axis}") for a in range(self.count) for axis in suffixes] for kind in "qp")
        return q, p

    @cached_property
    def hamiltonian(self) -> sp.Expr:
        """H, as a SymPy expression."""
        if self.kernel is None:
            return self._own_hamiltonian
        q, p = self._symbol_rows()
        terms = [self.kernel.expression.xreplace({X: sp.S.Zero}) * pa.dot(pa) / 2 for pa in p]
        for a, b in combinations(range(self.count), 2):
            gap = q[b] - q[a]
            distance = gap[0] if self.dimension == 1 else sp.sqrt(gap.dot(gap))
            terms.append(p[a].dot(p[b]) * self.kernel.expression.xreplace({X: distance}))
        return sp.Add(*terms)

    @cached_property
    def potentials(self) -> list[sp.Expr]:
        """h_i, one for each Wiener process, as SymPy expressions."""
        return [h for term in self.noise_terms for h in term.written_out(*self._symbol_rows())]

    def ito_drift(self, q: ArrayLike, p: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The Itô drift of q and of p at one state: {z, H} + 1/2 sum {{z, h}, h}."""
        q, p = numeric_array("q", q), numeric_array("p", p)
        if not q.shape == p.shape == self.q.shape:
            raise InputError(f"q and p must have the model's shape, {self.q.shape}.")
        z = [*self.symbols[0], *self.symbols[1]]
        drift = vector_field(self.hamiltonian, *self.symbols)
        for h in self.potentials:
            b = vector_field(h, *self.symbols)
            drift = [a + sp.Add(*(bj * derivative(bi, zj) for bj, zj in zip(b, z))) / 2 for a, bi in zip(drift, b)]
        dq, dp = np.reshape(on_arrays(drift, self.values | dict(zip(z, np.append(q, p)))), (2, *q.shape))
        return dq, dp

    @cached_property
    def is_additive(self) -> bool:
        """Whether every potential is linear in (q, p), so that the noise does not depend on the state."""
        slopes = (derivative(t.expression, z) for t in self.noise_terms for z in self._variables(t.expression))
        return not any(self._variables(slope) for slope in slopes)

    @cached_property
    def is_translation_invariant(self) -> bool:
        """Whether H and every potential ignore a common shift of the positions, so that total momentum is kept."""
        own = [] if self.kernel else [self._own_hamiltonian]
        for expression in own + [term.expression for term in self.noise_terms]:
            positions = self.positions_in(expression)
            for axis in AXES[: self.dimension]:
                along = [z for z in positions if self.dimension == 1 or z.name.endswith(axis)]
                if along and not cancels([derivative(expression, z) for z in along], self.values):
                    return False
        return True

    @property
    def is_random(self) -> bool:
        return bool(self.processes or self.q_std.any() or self.p_std.any())

    @cached_property
    def used_names(self) -> set[str]:
        """The words in the model's expressions, with registered names written out."""
        texts = [str(self._given.get(key)) for key in ("xi", "u0", "m0")] + [self._written_out.get("kernel", "")]
        own = [term.expression for term in self.noise_terms] + ([] if self.kernel else [self._own_hamiltonian])
        symbols = {each.name for expression in own for each in expression.free_symbols}
        return symbols | {canonical(word) for word in re.findall(r"\w+", " ".join(texts))}

    def flags(self) -> list[str]:
        """What every solver should say of this model."""
        if self.kernel and self.kernel.neglected > 1e-8:
            return [
                f"the kernel decays slowly: its periodic sum is cut off, by {self.kernel.neglected:.1g} of its peak."
            ]
        return []

    def positions_in(self, expression: sp.Expr) -> list[sp.Symbol]:
        return [z for z in self._variables(expression) if z in POSITION or z.name.startswith("q")]

    def transport_fields(self) -> list[sp.Expr]:
        """xi_i(x), where every potential has the form sum p_a xi(q_a)."""
        fields = []
        for term in self.noise_terms:
            h = term.expression
            if term.repeat == "once":
                q, p = self.symbols
                field = derivative(h, p[0]).xreplace({q[0]: X}) if p else X
                fits = cancels([-h, *(pa * field.xreplace({X: qa}) for qa, pa in zip(q, p))], self.values)
            else:
                field = derivative(h, MOMENTUM[0])
                fits = term.processes(self.count) == 1 and cancels([-h, MOMENTUM[0] * field], self.values)
            if not fits or set(self._variables(field)) - {X}:
                raise UnsupportedError(
                    f"the noise {shorten(term.text)} is not of transport type, h = sum of p_a*xi(q_a), so no closed "
                    "equation for m goes with it. Give model.xi, or run `pulsons particles`."
                )
            require_periodic(Noise(field, "sum", term.text), POSITION, self.values)
            fields.append(field)
        return fields

    def to_dict(self) -> dict[str, Any]:
        """The arguments that rebuild this model anywhere: users' registered names are written out."""
        plain = {key: value if isinstance(value, str) else _plain(value) for key, value in self._given.items()}
        return plain | self._written_out | {"parameters": self.parameters}

    def __repr__(self) -> str:
        return f"Model({', '.join(f'{key}={shorten(value)}' for key, value in self.to_dict().items())})"

    def _variables(self, expression: sp.Expr) -> list[sp.Symbol]:
        return sorted(expression.free_symbols - set(self.values), key=str)

    def _symbol_rows(self) -> list[np.ndarray]:
        return [np.array(each, object).reshape(self.count, self.dimension) for each in self.symbols]

    def _numbers(self, texts: Sequence[str]) -> np.ndarray:
        return np.array(on_arrays([parse(text, self._names) for text in texts], self.values))

    def _at(self, key: str, value: object) -> Any:
        return located(f"model.{key} = {shorten(value)}")

    def _in_state(self, text: str) -> sp.Expr:
        def explain(name: str) -> str | None:
            if not re.fullmatch(r"[qp][0-9]*[xyz]?", name):
                return None
            if self.profile is not None:
                return "smooth data has no numbered pulsons; give transport noise in model.xi."
            p = [str(each) for each in self.symbols[1]]
            have = " and ".join(p) if len(p) < 3 else f"{p[0]} to {p[-1]}"
            return f"this model has {self.count} pulson(s), so it has {have} only, and likewise for q."

        return parse(text, self._names | {z.name: z for each in self.symbols for z in each}, explain)

    def _read_kernel(self, name: str) -> Kernel:
        text = registry.KERNELS.get(name.strip().lower(), name)
        self._written_out["kernel"] = name if name.strip().lower() in registry.BUILT_IN else text
        with self._at("kernel", name):
            names = self._names | {"x": X}
            return Kernel(
                named_or_parsed(text, "kernel", list(registry.KERNELS), lambda t: parse(t, names)), self.values
            )

    def _read_profile(self) -> Profile | None:
        keys = [key for key in ("u0", "m0") if key in self._given]
        if not keys:
            if "x" in self._given:
                raise InputError("model.x gives the positions of samples of u0 or m0, and there are none; remove it.")
            return None
        if len(keys) > 1 or self.kernel is None:
            raise InputError("smooth data is one of u0 and m0, with a kernel and no hamiltonian; remove the rest.")
        key, data = keys[0], self._given[keys[0]]
        with self._at(key, data) if isinstance(data, str) else located(f"model.{key}"):
            data = parse(data, self._names | {"x": X}) if isinstance(data, str) else data
            return Profile(key, data, self._given.get("x"), self.kernel, self.values)

    def _read_noise(self) -> list[Noise]:
        terms = []
        for i, text in enumerate(self._given.get("noise", [])):
            with self._at(f"noise[{i}]", text):
                new = read_potential(text, self.dimension, self._names, self._in_state)
            terms += new
            self._written_out.setdefault("noise", []).extend(self._portable(text, new))
        for i, entry in enumerate(self._given.get("xi", [])):
            with self._at(f"xi[{i}]", entry):
                fields = expand_family(entry, self._names, self.values)
                new = [read_transport(field, self.dimension, self._names) for field in fields]
            terms += new
            built_in = str(entry).partition("(")[0].strip().lower() in registry.BUILT_IN
            self._written_out.setdefault("xi", []).extend([entry] if built_in else fields)
            for term in new if self.length else []:
                require_periodic(term, POSITION, self.values)
        return terms

    def _portable(self, text: str, terms: list[Noise]) -> list[str]:
        name = text.strip().lower()
        if name in registry.BUILT_IN or name not in registry.POTENTIALS or self.profile is not None:
            return [text]
        digits = {n: sp.Float(n, 17) for term in terms for n in term.expression.atoms(sp.Float)}
        return [str(h.xreplace(digits)) for term in terms for h in term.written_out(*self._symbol_rows())]


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(f"the first argument must be a pulsons.Model, not {shorten(model)}.")
