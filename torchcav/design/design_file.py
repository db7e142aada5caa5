"""The schema of a design file, and the variables and objective that it describes."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import torch
from pydantic import Field, PlainValidator, model_validator
from torch import Tensor

from torchcav import units
from torchcav.config.schema import Section
from torchcav.config.simulation import Config
from torchcav.config.values import FrequencyOrZero, ModeIndex, Time, TimeOrZero, default
from torchcav.design.variables import Free
from torchcav.errors import InputError, errors_at, suggestion
from torchcav.units import PICOSECOND, WAVENUMBER, Kind, parse_quantity

DESIGN_FORMAT = 1

Pair = Field(min_length=2, max_length=2)

# Maps a config key to its parameter, the index into that, and the kind of quantity of its bounds.
_CAVITY_KEYS: dict[str, tuple[str, Any, Kind | None]] = {
    "cavity.frequency": ("cavity.frequency", ..., units.FREQUENCY),
    "cavity.coupling": ("cavity.coupling", ..., None),
    "cavity.lifetime": ("cavity.lifetime", ..., units.TIME),
    "cavity.x.spacing": ("cavity.spacing", 0, units.FREQUENCY),
    "cavity.y.spacing": ("cavity.spacing", 1, units.FREQUENCY),
    "cavity.x.positions": ("cavity.positions", (slice(None), 0), None),
    "cavity.y.positions": ("cavity.positions", (slice(None), 1), None),
}
# Maps a key of the force field to its parameter.
FORCE_FIELD_KEYS = {
    **{f"bonds.{key}": f"force_field.bonds.{key}" for key in ("r0", "k2", "k3", "k4")},
    **{f"angles.{key}": f"force_field.angles.{key}" for key in ("theta0", "k")},
    **{f"pairs.{key}": f"force_field.lennard_jones.{key}" for key in ("epsilon", "sigma")},
    **{f"types.{key}": f"force_field.lennard_jones.type_{key}" for key in ("epsilon", "sigma")},
    "charges": "force_field.coulomb.charges",
}


def parse_value(value: Any, kind: Kind | None, key: str) -> float:
    """Parses the value of `key`: a quantity with its unit, or a plain number if `kind` is None."""
    with errors_at(key):
        if kind:
            return parse_quantity(value, kind, "any")
        if type(value) not in (int, float):
            raise InputError(f"expected a number with no unit, got {value!r}")
    return float(value)


class FreeEntry(Section):
    """One `[[free]]` table: a key of the config or the force field that the design may change."""

    key: str
    bounds: Annotated[list[Any], Pair] | None = None
    factors: Annotated[list[Annotated[float, Field(gt=0)]], Pair] | None = None
    entry: Annotated[int, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _valid(self) -> Self:
        self.variable()
        return self

    def variable(self) -> Free:
        """Checks the entry, and returns the `Free` that it describes."""
        if self.key in FORCE_FIELD_KEYS:
            if self.factors is None or self.bounds is not None:
                raise InputError(f"{self.key} takes factors, as in [0.9, 1.1], and no bounds")
            index = ... if self.entry is None else self.entry - 1
            low, high = self.factors
            return Free(FORCE_FIELD_KEYS[self.key], low, high, index=index, factor=True)
        if self.key not in _CAVITY_KEYS:
            advice = suggestion(self.key, [*_CAVITY_KEYS, *FORCE_FIELD_KEYS])
            raise InputError(f"'{self.key}' cannot be free. {advice}")
        if self.bounds is None or self.factors or self.entry:
            raise InputError(f"{self.key} takes bounds, and no factors or entry")
        parameter, index, kind = _CAVITY_KEYS[self.key]
        low, high = (parse_value(bound, kind, "bounds") for bound in self.bounds)
        zero = kind is None or parameter == "cavity.spacing"
        if low < 0 or (low == 0 and not zero) or (parameter == "cavity.positions" and high > 1):
            raise InputError(f"bounds: {self.key} cannot take all values in {self.bounds}")
        return Free(parameter, low, high, index=index)


class Term(Section):
    """One `[[objective]]` table. Calling it gives its contribution to the objective."""

    quantity: Literal["peak_position", "rabi_splitting", "band_intensity", "photon_energy"]
    mode: ModeIndex | None = None
    band: list[FrequencyOrZero] | None = None
    window: Annotated[list[TimeOrZero], Pair] | None = None
    target: Annotated[Any, PlainValidator(lambda value: value)] = None
    goal: Literal["minimize", "maximize"] | None = None
    weight: Annotated[float, Field(gt=0)] = 1.0
    bare: bool | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.target is None) == (self.goal is None):
            raise InputError("give exactly one of target and goal")
        edges = 3 if self.quantity == "rabi_splitting" else 2
        if self.quantity == "photon_energy":
            if self.band or self.window is None:
                raise InputError("photon_energy takes a window, and no band")
        elif len(self.band or ()) != edges or self.window is not None:
            raise InputError(f"{self.quantity} takes a band of {edges} frequencies, and no window")
        elif self.bare is not None:
            raise InputError(f"bare has a meaning only for photon_energy, not for {self.quantity}")
        if self.target is not None:
            self._target()
        return self

    def __call__(self, seen: Any) -> Tensor:
        value = self.measure(seen)
        if self.goal is None:
            return self.weight * (value - self._target()).square()
        return self.weight * (value if self.goal == "minimize" else -value)

    def measure(self, seen: Any) -> Tensor:
        """Reads the term's quantity from `Trajectories` or from a `LinearResponse`.

        A frequency is in cm⁻¹, a photon energy is in hartree, and a band's intensity is an area.
        """
        if self.band:
            spectrum = replace(seen.spectrum(self.mode or 1), quoted_as=self.band[-1])
            return getattr(spectrum, self.quantity)(*(edge / WAVENUMBER for edge in self.band))
        (start, stop), time_ps = self.window or [], seen.time_ps
        inside = (time_ps > start / PICOSECOND - 1e-9) & (time_ps < stop / PICOSECOND + 1e-9)
        if not inside.any():
            raise InputError(
                f"the window from {start.text} to {stop.text} holds no frame. It must rise, and "
                f"frames are {stop.in_same_unit(time_ps[0].item() * PICOSECOND)} apart."
            )
        return seen.photon_energy(self.mode, bare=self.bare)[inside].mean(0).sum()

    def _target(self) -> float:
        if self.quantity in ("band_intensity", "photon_energy"):
            return parse_value(self.target, units.ENERGY if self.window else None, "target")
        return parse_value(self.target, units.FREQUENCY, "target") / WAVENUMBER


class Sampling(Section):
    """The `[estimator]` table, which holds the arguments of `Estimator`."""

    method: Literal["linear-response", "adjoint", "paired"]
    duration: Time = default("1 ps")
    samples: Annotated[int, Field(ge=2, le=10**4)] = 8
    pool: Annotated[int, Field(ge=1, le=10**4)] = 1
    settle: TimeOrZero = default("0.3 ps")
    equilibrate: TimeOrZero = default("3 ps")

    @model_validator(mode="after")
    def _no_unused_keys(self) -> Self:
        unused = ", ".join(sorted(self.model_fields_set - {"method"}))
        if self.method == "linear-response" and unused:
            raise InputError(f"linear response samples nothing, so it takes no {unused}")
        return self


class Optimizer(Section):
    """The `[optimizer]` table: the number of iterations, and Adam's learning rate."""

    iterations: Annotated[int, Field(ge=1, le=10**6)] = 30
    rate: Annotated[float, Field(gt=0, le=1)] = 0.08


class DesignFile(Section):
    """A whole design file: the config, what is free in it, the objective and the methods."""

    format: Literal[1] = 1
    config: str
    set: dict[str, Any] = Field(default_factory=dict)
    free: Annotated[list[FreeEntry], Field(min_length=1)]
    objective: Annotated[list[Term], Field(min_length=1)]
    estimator: Sampling
    optimizer: Optimizer = Field(default_factory=Optimizer)

    @model_validator(mode="after")
    def _measurable(self) -> Self:
        duration = self.estimator.duration
        for end in (max(term.window) for term in self.objective if term.window):
            if self.estimator.method == "linear-response":
                raise InputError('photon_energy needs the method "adjoint" or "paired"')
            if end > duration * (1 + 1e-9):
                limit = f"it must end by {end.in_same_unit(duration, 6)}, got {end.text}"
                raise InputError(f"a window ends after estimator.duration: {limit}")
        return self

    def variables(self, config: Config) -> list[Free]:
        """Returns the free parameters, after checking that `config` allows each to change."""
        cavity = config.cavity
        for key in (entry.key for entry in self.free if entry.key in _CAVITY_KEYS):
            axis = key.split(".")[1] if key.count(".") == 2 else None
            refusal = f"{key} cannot be free"
            if axis and not getattr(cavity, axis, None):
                raise InputError(f"{refusal}: the config has no cavity.{axis}")
            if cavity and (cavity.is_physical or config.molecules.polarizability):
                raise InputError(
                    f"{refusal}: with mirrors, a physical coupling or a polarizability, the modes "
                    "and their coupling depend on each other. Give the coupling as a number, and "
                    "the frequency of the filled cavity; or design the mirrors by themselves."
                )
            if cavity and cavity.resonator and key != "cavity.coupling":
                raise InputError(f"{refusal}: the resonator's file sets its modes")
            if cavity and cavity.edges and key.endswith("spacing"):
                raise InputError(f"{refusal} with cavity.edges, whose width would change too")
            if cavity and cavity.z and key.endswith("positions"):
                raise InputError(f"{refusal} in a config with cavity.z")
        return [entry.variable() for entry in self.free]

    def score(self, seen: Any) -> Tensor:
        """Returns the objective, which is the sum of its terms."""
        return torch.stack([term(seen) for term in self.objective]).sum()
