"""The schema of the tables `[drives.NAME]` and `[kick]` of a config."""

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
# For each value of `on`: the keys that the drive needs, and the further keys that it may have.
_KEYS = {
    "modes": (("force", "modes"), ()),
    "spot": (("force", "centre", "width"), ("in_plane_frequency",)),
    "dipoles": (("field",), ("boxes", *_SPOT)),
}

ElectricField = Annotated[Quantity, WithUnit(units.FIELD, "any")]
Angle = Annotated[Quantity, WithUnit(units.ANGLE, "any")]
SignedTime = Annotated[Quantity, WithUnit(units.TIME, "any")]


class DriveTable(Section):
    """A [drive](drives.md) is a laser pulse or a continuous wave.

    Each drive has a table with a name of your choice, as in `[drives.pump]`. Its times count from
    the start of each trajectory.
    """

    on: Literal["modes", "spot", "dipoles"] = key('the target: `"modes"`, `"spot"` or `"dipoles"`')
    force: float | None = key("on modes or a spot: the peak force, in atomic units", None)
    field: ElectricField | None = key("on dipoles: the peak electric field", None)
    frequency: FrequencyOrZero = key("the frequency of the carrier wave at the time `peak`")
    phase: Angle = key("the phase of the carrier's cosine at the time `peak`", "0 rad")
    fwhm: Time | None = key(
        "the full width at half maximum of a Gaussian pulse's intensity", None, "a continuous wave"
    )
    peak: SignedTime | None = key("the time of a pulse's maximum; needed with `fwhm`", None, "0 fs")
    chirp: Annotated[Quantity, WithUnit(units.CHIRP, "any")] | None = key(
        'the rise of the frequency with time, as in `"200 cm^-1/ps"`', None, "none"
    )
    start: TimeOrZero = key("the drive is off before this time", "0 fs")
    stop: Time | None = key("the drive is off from this time on", None, "never")
    polarization: Literal["x", "y", "z"] = key(
        '`"x"` or `"y"`; on dipoles, or on a spot in a resonator, also `"z"`', "y"
    )
    modes: Annotated[list[ModeIndex], Field(min_length=1)] | None = key(
        "on modes: the modes that are driven, as in `[12]` or `[[3, 2], [4, 2]]`", None
    )
    centre: Annotated[Any, OneOrList(units.LENGTH, "any")] | None = key(
        "the centre of a spot of light, from the mirror's corner: x, or `[x, y]` in 2D", None
    )
    width: Length | None = key("the standard deviation of the spot's intensity", None)
    in_plane_frequency: Annotated[Any, OneOrList(units.FREQUENCY, "any")] | None = key(
        "the spot's wave vector k, as the signed frequency ck/n: along x, or `[x, y]`", None, "0"
    )
    boxes: Annotated[list[Count], Field(min_length=1)] | None = key(
        "on dipoles: the boxes that feel the field, counted from 1", None, "all"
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
    """A [kick](method.md#kicks) moves one photon coordinate q at the start of each trajectory.

    Give its size as either `displacement` or `quanta`.
    """

    mode: ModeIndex = key("the mode that is kicked: l_x, `[l_x, l_y]` or `[l_x, l_y, order]`")
    polarization: Literal["x", "y"] = key('`"x"` or `"y"`. In 1D, only y couples to molecules', "y")
    displacement: Annotated[Quantity, WithUnit(units.LENGTH, "any")] | None = key(
        "the new distance of q from its minimum, as a length for a photon of unit mass", None
    )
    quanta: Annotated[float, Field(ge=0)] | None = key(
        "the energy that the kick adds, in units of the empty mode's ħω", None
    )
    bare: bool | None = key(
        "whether to kick as the paper does, which sets q itself to `displacement`, or ½ω²q² to "
        "`quanta`. In a polar liquid, the energy of such a kick is left to chance.",
        None,
        "false; on resuming, as stored",
    )

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if (self.displacement is None) == (self.quanta is None):
            raise InputError("give exactly one of displacement and quanta")
        return self
