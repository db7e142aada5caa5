"""The schema of a config's [drives.NAME] and [kick]."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from torchcav import units
from torchcav.config.schema import Section
from torchcav.config.values import (
    Count,
    FrequencyOrZero,
    Length,
    ModeIndex,
    OneOrList,
    Time,
    TimeOrZero,
    key,
)
from torchcav.errors import InputError
from torchcav.units import Quantity, WithUnit

_SPOT = "centre", "width", "in_plane_frequency"
# By target: the keys that it needs, and those that it may have.
_KEYS = {
    "modes": (("force", "modes"), ()),
    "spot": (("force", *_SPOT[:2]), _SPOT[2:]),
    "dipoles": (("field",), ("boxes", *_SPOT)),
}


class DriveTable(Section):
    """Each [drive](drives.md) has a table with a name of your choice, as in `[drives.pump]`.
    Times count from the start of each trajectory."""

    on: Literal["modes", "spot", "dipoles"] = key('`"modes"`, `"spot"` or `"dipoles"`')
    force: float | None = key("on modes or a spot: the peak force, in atomic units", None)
    field: Annotated[Quantity, WithUnit(units.FIELD, "any")] | None = key(
        "on dipoles: the peak electric field", None
    )
    frequency: FrequencyOrZero = key("of the carrier, at the peak")
    phase: Annotated[Quantity, WithUnit(units.ANGLE, "any")] = key(
        "of its cosine, at the peak", "0 rad"
    )
    fwhm: Time | None = key("of a Gaussian pulse's intensity", None, "a continuous wave")
    peak: Annotated[Quantity, WithUnit(units.TIME, "any")] | None = key(
        "the time of its maximum; needed with `fwhm`", None, "0 fs"
    )
    chirp: Annotated[Quantity, WithUnit(units.CHIRP, "any")] | None = key(
        'the rise of the frequency with time, as in `"200 cm^-1/ps"`', None, "none"
    )
    start: TimeOrZero = key("the drive is off before this time", "0 fs")
    stop: Time | None = key("and from this time on", None, "never")
    polarization: Literal["x", "y", "z"] = key(
        'or `"x"`; on dipoles, or on a spot in a resonator, also `"z"`', "y"
    )
    modes: Annotated[list[ModeIndex], Field(min_length=1)] | None = key(
        "on modes: which, as in `[12]` or `[[3, 2], [4, 2]]`", None
    )
    centre: Annotated[Any, OneOrList(units.LENGTH, "any")] | None = key(
        "of a spot, from the mirror's corner: x, or `[x, y]` in 2D", None
    )
    width: Length | None = key("the standard deviation of its intensity", None)
    in_plane_frequency: Annotated[Any, OneOrList(units.FREQUENCY, "any")] | None = key(
        "its wave vector k as ck/n, with a sign: along x, or `[x, y]`", None, "0"
    )
    boxes: Annotated[list[Count], Field(min_length=1)] | None = key(
        "on dipoles: those that feel it, counted from 1", None, "all"
    )

    @model_validator(mode="after")
    def _fits_its_target(self) -> Self:
        needed, allowed = _KEYS[self.on]
        for name in ("force", "field", "modes", "boxes", *_SPOT):
            if (given := getattr(self, name) is not None) and name not in needed + allowed:
                raise InputError(f'{name} has no meaning with on = "{self.on}"')
            if name in needed and not given:
                raise InputError(f'on = "{self.on}" needs {name}')
        if self.fwhm and self.peak is None:
            raise InputError("fwhm needs peak, the time of the maximum")
        if self.stop is not None and self.stop <= self.start:
            raise InputError("stop must come after start")
        return self


class Kick(Section):
    """It [moves one photon coordinate](method.md#kicks) at the start of each trajectory."""

    mode: ModeIndex = key("l_x, `[l_x, l_y]` or `[l_x, l_y, order]`")
    polarization: Literal["x", "y"] = key('or `"x"`, which does not couple in a 1D cavity', "y")
    displacement: Annotated[Quantity, WithUnit(units.LENGTH, "any")] | None = key(
        "the new distance of q from its minimum, as a length for a photon of unit mass; "
        "or instead:",
        None,
    )
    quanta: Annotated[float, Field(ge=0)] | None = key(
        "the energy that the kick adds, in units of the empty mode's ħω", None
    )
    bare: bool | None = key(
        "the paper's kick: set q itself to `displacement`, or ½ω²q² to `quanta`. In a polar "
        "liquid, its energy is left to chance.",
        None,
        "false; on resuming, as stored",
    )

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if (self.displacement is None) == (self.quanta is None):
            raise InputError("give exactly one of displacement and quanta")
        return self
