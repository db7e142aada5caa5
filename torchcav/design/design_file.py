"""The schema of a design file, and the variables and objective that it describes."""

from typing import Annotated, Any, Literal, Self

import torch
from pydantic import Field, PlainValidator, model_validator
from torch import Tensor

from torchcav import units
from torchcav.analysis.observables import Trajectories
from torchcav.config.schema import Section
from torchcav.config.simulation import Config
from torchcav.config.values import FrequencyOrZero, ModeIndex, Time, TimeOrZero, default
from torchcav.design.variables import Free
from torchcav.errors import InputError, suggestion
from torchcav.units import PICOSECOND, WAVENUMBER, Kind, parse_quantity

DESIGN_FORMAT = 1

Pair = Field(min_length=2, max_length=2)

# By key of the config: the parameter, the part of it, and the kind of its bounds.
_CAVITY_KEYS: dict[str, tuple[str, Any, Kind | None]] = {
    "cavity.frequency": ("cavity.frequency", ..., units.FREQUENCY),
    "cavity.coupling": ("cavity.coupling", ..., None),
    "cavity.lifetime": ("cavity.lifetime", ..., units.TIME),
    "cavity.x.spacing": ("cavity.spacing", 0, units.FREQUENCY),
    "cavity.y.spacing": ("cavity.spacing", 1, units.FREQUENCY),
    "cavity.x.positions": ("cavity.positions", (slice(None), 0), None),
    "cavity.y.positions": ("cavity.positions", (slice(None), 1), None),
}
# By key of the force field: the parameter.
FORCE_FIELD_KEYS = {
    **{f"bonds.{key}": f"force_field.bonds.{key}" for key in ("r0", "k2", "k3", "k4")},
    **{f"angles.{key}": f"force_field.angles.{key}" for key in ("theta0", "k")},
    **{f"pairs.{key}": f"force_field.lennard_jones.{key}" for key in ("epsilon", "sigma")},
    "charges": "force_field.coulomb.charges",
}


def _number(value: Any, kind: Kind | None, key: str) -> float:
    """With its unit, if it is of a kind that has one."""
    try:
        if kind:
            return parse_quantity(value, kind, "any")
        if type(value) not in (int, float):
            raise InputError(f"expected a number with no unit, got {value!r}")
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return float(value)


class FreeEntry(Section):
    key: str
    bounds: Annotated[list[Any], Pair] | None = None
    factors: Annotated[list[Annotated[float, Field(gt=0)]], Pair] | None = None
    entry: Annotated[int, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _valid(self) -> Self:
        self.variable()
        return self

    def variable(self) -> Free:
        if self.key in FORCE_FIELD_KEYS:
            if self.factors is None or self.bounds is not None:
                raise InputError(f"{self.key} takes factors, as in [0.9, 1.1], and no bounds")
            index = ... if self.entry is None else self.entry - 1
            return Free(
                FORCE_FIELD_KEYS[self.key],
                self.factors[0],
                self.factors[1],
                index=index,
                factor=True,
            )
        if self.key not in _CAVITY_KEYS:
            advice = suggestion(self.key, [*_CAVITY_KEYS, *FORCE_FIELD_KEYS])
            raise InputError(f"'{self.key}' cannot be free. {advice}")
        if self.bounds is None or self.factors or self.entry:
            raise InputError(f"{self.key} takes bounds, and no factors or entry")
        parameter, index, kind = _CAVITY_KEYS[self.key]
        low, high = (_number(bound, kind, "bounds") for bound in self.bounds)
        zero = kind is None or parameter == "cavity.spacing"
        if low < 0 or (low == 0 and not zero) or (parameter == "cavity.positions" and high > 1):
            raise InputError(f"bounds: {self.key} cannot take all values in {self.bounds}")
        return Free(parameter, low, high, index=index)


class Term(Section):
    """One summand of the objective."""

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
        edges = {"photon_energy": 0, "rabi_splitting": 3}.get(self.quantity, 2)
        if len(self.band or ()) != edges or (self.window is None) != bool(edges):
            needs = (
                f"a band of {edges} frequencies, and no window"
                if edges
                else "a window, and no band"
            )
            raise InputError(f"{self.quantity} takes {needs}")
        if self.bare is not None and self.quantity != "photon_energy":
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
        """In cm⁻¹, in hartree for a photon energy, and as an area for a band's intensity."""
        if self.window is None:
            band = (edge / WAVENUMBER for edge in self.band or ())
            return getattr(seen.spectrum(self.mode or 1), self.quantity)(*band)
        trajectories: Trajectories = seen
        start, stop = (time / PICOSECOND for time in self.window)
        inside = (trajectories.time_ps > start - 1e-9) & (trajectories.time_ps < stop + 1e-9)
        if not inside.any():
            raise InputError(f"the window from {start:g} to {stop:g} ps holds no frame")
        return trajectories.photon_energy(self.mode, bare=self.bare)[inside].mean(0).sum()

    def _target(self) -> float:
        if self.quantity in ("band_intensity", "photon_energy"):
            return _number(self.target, units.ENERGY if self.window else None, "target")
        return _number(self.target, units.FREQUENCY, "target") / WAVENUMBER


class Sampling(Section):
    method: Literal["linear-response", "adjoint", "paired"]
    duration: Time = default("1 ps")
    samples: Annotated[int, Field(ge=2, le=10**4)] = 8
    pool: Annotated[int, Field(ge=1, le=10**4)] = 1
    settle: TimeOrZero = default("0.3 ps")
    equilibrate: TimeOrZero = default("3 ps")

    @model_validator(mode="after")
    def _nothing_idle(self) -> Self:
        if self.method == "linear-response" and (idle := self.model_fields_set - {"method"}):
            raise InputError(
                f"linear response samples nothing, so it takes no {', '.join(sorted(idle))}"
            )
        return self


class Optimizer(Section):
    iterations: Annotated[int, Field(ge=1, le=10**6)] = 30
    rate: Annotated[float, Field(gt=0, le=1)] = 0.08


class DesignFile(Section):
    format: Literal[1] = 1
    config: str
    set: dict[str, Any] = Field(default_factory=dict)
    free: Annotated[list[FreeEntry], Field(min_length=1)]
    objective: Annotated[list[Term], Field(min_length=1)]
    estimator: Sampling
    optimizer: Optimizer = Field(default_factory=Optimizer)

    @model_validator(mode="after")
    def _measurable(self) -> Self:
        for term in self.objective:
            if term.window and self.estimator.method == "linear-response":
                raise InputError('photon_energy needs the method "adjoint" or "paired"')
            if term.window and max(term.window) > self.estimator.duration * (1 + 1e-9):
                raise InputError("a window of the objective ends after estimator.duration")
        return self

    def variables(self, config: Config) -> list[Free]:
        for entry in self.free:
            axis = entry.key.split(".")[1] if entry.key.count(".") == 2 else None
            if axis and not getattr(config.cavity, axis, None):
                raise InputError(f"{entry.key} cannot be free: the config has no cavity.{axis}")
            if (
                config.cavity
                and config.cavity.resonator
                and entry.key in _CAVITY_KEYS
                and entry.key != "cavity.coupling"
            ):
                raise InputError(f"{entry.key} cannot be free: the resonator's file sets its modes")
            if config.cavity and config.cavity.edges and entry.key.endswith("spacing"):
                raise InputError(
                    f"{entry.key} cannot be free with cavity.edges, whose width would change too"
                )
            if config.cavity and config.cavity.z and entry.key.endswith("positions"):
                raise InputError(f"{entry.key} cannot be free in a config with cavity.z")
        return [entry.variable() for entry in self.free]

    def score(self, seen: Any) -> Tensor:
        return torch.stack([term(seen) for term in self.objective]).sum()
