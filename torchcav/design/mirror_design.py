"""Designs the mirrors of a cell for the lines of its transmission, by the transfer matrix."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
import scipy
import tomli_w
import torch
from pydantic import Field, model_validator
from torch import Tensor

from torchcav import units
from torchcav.config.mirrors import Layer, MirrorsTable, read_mirrors
from torchcav.config.schema import Section
from torchcav.config.values import Frequency, Length, default
from torchcav.design.design_file import Pair, parse_value
from torchcav.errors import InputError, errors_at
from torchcav.formats.files import expect_absent, write_picture, write_whole
from torchcav.optics.materials import Material, is_name, load_material
from torchcav.optics.mirrors import Mirrors
from torchcav.optics.polaritons import FilledCell
from torchcav.parameters import Doubles, Slots
from torchcav.storage.liquid import optical_constants
from torchcav.units import ANGSTROM, WAVENUMBER, Quantity, WithUnit

MIRRORS_FILE, TRANSMISSION_PLOT = "mirrors.toml", "transmission.png"
_POINTS = 1501  # in each band; a line must span a few of them
_NANOMETRE = 10 * ANGSTROM
_SCATTER = 25.0  # in percent, of the lengths from which the optimizer starts again
# Lengths change by at most this many percent in a round, so that no step jumps to another order.
_REACH, _ROUNDS = 15.0, 6


class FreeLength(Section):
    """One `[[free]]` table: the distance, or the thickness of one layer or of each."""

    key: Literal["distance", "layers.thickness"]
    bounds: Annotated[list[Length], Pair]
    entry: Annotated[int, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _valid(self) -> Self:
        if not self.bounds[0] < self.bounds[1]:
            raise InputError("the bounds must rise")
        if self.entry and self.key == "distance":
            raise InputError("distance takes no entry")
        return self


class _Line(NamedTuple):
    """The tallest peak of a band. Frequencies are in cm⁻¹."""

    peak_position: Tensor
    linewidth: Tensor | None
    transmission: Tensor


class _NoPeak(InputError):
    """A band does not hold the line that an objective measures."""


class LineTerm(Section):
    """One `[[objective]]` table, which measures the tallest peak of the transmission in a band."""

    quantity: Literal["peak_position", "linewidth", "transmission", "rabi_splitting"]
    band: list[Frequency]
    angle: Annotated[Quantity, WithUnit(units.ANGLE, "any")] = default("0 deg")
    polarization: Literal["s", "p"] = "s"
    target: Any = None
    goal: Literal["minimize", "maximize"] | None = None
    weight: Annotated[float, Field(gt=0)] = 1.0

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.target is None) == (self.goal is None):
            raise InputError("give exactly one of target and goal")
        edges = 3 if self.quantity == "rabi_splitting" else 2
        if len(self.band) != edges or self.band != sorted(set(self.band)):
            raise InputError(f"{self.quantity} takes a band of {edges} rising frequencies")
        self.wanted()
        return self

    def wanted(self) -> float | None:
        """Returns the target as a transmittance or in cm⁻¹, or None if the term has a goal."""
        if self.target is None:
            return None
        if self.quantity == "transmission":
            return parse_value(self.target, None, "target")
        return parse_value(self.target, units.FREQUENCY, "target") / WAVENUMBER

    def measure(self, mirrors: Mirrors, liquid: Material) -> Tensor:
        """Returns the term's quantity, as a transmittance or in cm⁻¹."""
        lines = []
        for low, high in zip(self.band, self.band[1:], strict=False):
            grid = torch.linspace(low, high, _POINTS, dtype=torch.float64) / WAVENUMBER
            seen = mirrors(liquid, grid, math.degrees(self.angle), self.polarization)[0]
            line = _tallest_line(grid, seen)
            if line is None or (self.quantity == "linewidth" and line.linewidth is None):
                raise _NoPeak(f"no whole peak lies between {low.text} and {high.text}")
            lines.append(line)
        if self.quantity == "rabi_splitting":
            return lines[1].peak_position - lines[0].peak_position
        return getattr(lines[0], self.quantity)

    def is_met(self, value: float, slack: float = 1.0) -> bool:
        """Whether there is a target within `slack` times 0.1 cm⁻¹, or 0.001 in transmittance."""
        wanted, tolerance = self.wanted(), 1e-3 if self.quantity == "transmission" else 0.1
        return wanted is not None and abs(value - wanted) < slack * tolerance

    def cost(self, value: Tensor) -> Tensor:
        """Returns what this value of the quantity adds to the objective."""
        if (wanted := self.wanted()) is not None:
            # In percent, or the optimizer would take any miss of a transmittance for negligible.
            scale = 100 if self.quantity == "transmission" else 1
            return self.weight * (scale * (value - wanted)).square()
        return self.weight * (value if self.goal == "minimize" else -value)


def _tallest_line(grid: Tensor, transmitted: Tensor) -> _Line | None:
    """Measures the tallest local maximum, differentiably. Its width needs both half heights."""
    values = transmitted.detach()
    maxima = ((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])).nonzero()[:, 0] + 1
    if not len(maxima):
        return None
    top, step = int(maxima[values[maxima].argmax()]), grid[1] - grid[0]
    # The inverse of a Lorentzian is a parabola.
    before, middle, after = 1 / transmitted[top - 1 : top + 2]
    shift = (before - after) / (2 * (before - 2 * middle + after))
    height = 1 / (middle - (before - after) * shift / 4)
    below = (values < height / 2).nonzero()[:, 0]
    left, right, width = below[below < top], below[below > top], None
    if len(left) and len(right):
        low, high = (
            grid[n] + step * (height / 2 - transmitted[n]) / (transmitted[n + 1] - transmitted[n])
            for n in (int(left[-1]), int(right[0]) - 1)
        )
        width = high - low
    return _Line(grid[top] + step * shift, width, height)


class Iterations(Section):
    """The `[optimizer]` table of a mirror design."""

    iterations: Annotated[int, Field(ge=1, le=10**6)] = 20
    starts: Annotated[int, Field(ge=1, le=10**4)] = 12


class MirrorDesignFile(Section):
    """A whole design file for mirrors: the cell, its liquid, what is free, and the objective."""

    format: Literal[1] = 1
    mirrors: str
    liquid: str | float
    refractive_index: float | None = None
    free: Annotated[list[FreeLength], Field(min_length=1)]
    objective: Annotated[list[LineTerm], Field(min_length=1)]
    optimizer: Iterations = Field(default_factory=Iterations)

    def load_liquid(self, base: Path) -> Material:
        """Reads the liquid. A path is relative to the folder `base`."""
        source: Any = self.liquid
        if isinstance(source, str):
            path = base / Path(source).expanduser()
            if (path / "run.h5").is_file():
                liquid = optical_constants(path, self.refractive_index)
                if self.refractive_index is None and liquid.refractive_index == 1:
                    raise InputError(
                        "the run does not give the liquid's refractive index, on which the mirror "
                        "distance depends. Set refractive_index in the design file."
                    )
                return liquid.material()
            source = source if is_name(source) else path
        if self.refractive_index is not None:
            raise InputError("refractive_index is for a run. A material is used as it is.")
        return load_material(source)

    def bounds(self, lengths: list[float]) -> dict[int, tuple[float, float]]:
        """Returns the bounds of the free ones among `lengths`: the distance, then each layer."""
        found = {}
        for number, free in enumerate(self.free, 1):
            places = [free.entry] if free.entry else list(range(1, len(lengths)))
            low, high = free.bounds
            for place in [0] if free.key == "distance" else places or [1]:
                name = f"free[{number}]: " + (f"layer {place}" if place else "the distance")
                if place >= len(lengths) or place in found:
                    raise InputError(f"{name} {'is free twice' if place in found else 'is absent'}")
                if not low <= lengths[place] <= high:
                    start = low.in_same_unit(lengths[place])
                    raise InputError(f"{name} starts at {start}, outside its bounds")
                found[place] = float(low), float(high)
        return found


class MirrorDesign(NamedTuple):
    """The designed mirrors, and each term of the objective with its value before and after."""

    table: MirrorsTable
    terms: list[tuple[LineTerm, float, float]]


def design_mirrors(
    file: MirrorDesignFile, base: Path, folder: Path, overwrite: bool
) -> MirrorDesign:
    """Minimizes the objective by L-BFGS-B, and writes the mirror file and a plot into `folder`.

    The designed lengths are rounded to 0.1 nm, and the final values are those of the rounded stack.
    Paths in the file are relative to `base`.
    """
    from torchcav.analysis.optics_plots import plot_transmission  # loads matplotlib

    source = base / Path(file.mirrors).expanduser()
    if source.resolve() == (folder / MIRRORS_FILE).resolve():
        raise InputError(
            f"the design would replace its own start, {source}. Choose another folder."
        )
    if not overwrite:
        expect_absent(folder / MIRRORS_FILE, folder / TRANSMISSION_PLOT)
    table = read_mirrors(source)
    with errors_at("liquid"):
        liquid = file.load_liquid(base)
    mirrors = table.build()
    before = [term.measure(mirrors, liquid).item() for term in file.objective]
    lengths = _minimize(file, mirrors, liquid)

    def text(place: int) -> Quantity:
        return Quantity.parse(f"{lengths[place] / _NANOMETRE:.1f} nm", units.LENGTH)

    layers = [
        Layer(material=layer.material, thickness=text(n)) if n in lengths else layer
        for n, layer in enumerate(table.layers, 1)
    ]
    distance = text(0) if 0 in lengths else table.distance
    table = table.model_copy(update={"distance": distance, "layers": layers})
    mirrors = table.build()
    after = [term.measure(mirrors, liquid).item() for term in file.objective]

    edges = [edge / WAVENUMBER for term in file.objective for edge in term.band]
    grid, first = np.linspace(min(edges), max(edges), _POINTS), file.objective[0]
    angles = list(dict.fromkeys(round(math.degrees(term.angle), 9) for term in file.objective))
    cell = FilledCell(mirrors, liquid, grid, first.polarization)
    picture = plot_transmission(cell, angles, None, None, f"The designed cell with {liquid.name}")
    folder.mkdir(parents=True, exist_ok=True)
    write_whole(folder / MIRRORS_FILE, tomli_w.dumps(table.model_dump(exclude_none=True)).encode())
    write_picture(folder / TRANSMISSION_PLOT, picture)
    return MirrorDesign(table, list(zip(file.objective, before, after, strict=True)))


def _minimize(file: MirrorDesignFile, mirrors: Mirrors, liquid: Material) -> dict[int, float]:
    """Returns the best lengths in bohr, by their place: 0 is the distance, and then the layers."""
    start = torch.cat((mirrors.distance[None], mirrors.thicknesses))
    bounds = file.bounds(start.tolist())
    places, slots = torch.tensor(list(bounds)), Slots(mirrors, buffers=False)
    # The variables are logarithms in percent, so that the optimizer's first step is a small one.
    limits = 100 * np.log(np.array(list(bounds.values())) / start[places, None].numpy())

    def lengths(variables: Tensor) -> Tensor:
        return start.index_copy(0, places, start[places] * (variables / 100).exp())

    def objective(variables: Tensor) -> Tensor:
        trial = lengths(variables)
        with slots.filled([trial[0], trial[1:]]):
            return torch.stack([x.cost(x.measure(mirrors, liquid)) for x in file.objective]).sum()

    def is_met(variables: Doubles) -> bool:
        trial = lengths(torch.tensor(variables))
        with slots.filled([trial[0], trial[1:]]):
            return all(x.is_met(x.measure(mirrors, liquid).item()) for x in file.objective)

    random, found = np.random.default_rng(0), []
    for attempt in range(file.optimizer.starts):
        first = (random.normal(0, _SCATTER, len(places)) * bool(attempt)).clip(*limits.T)
        found.append(_descend(objective, first, limits, file.optimizer.iterations))
        if math.isfinite(found[-1][0]) and is_met(found[-1][1]):
            found = found[-1:]
            break
    best = torch.tensor(min(found, key=lambda each: each[0])[1])
    return dict(zip(bounds, lengths(best)[places].tolist(), strict=True))


def _descend(
    objective: Callable[[Tensor], Tensor], first: Doubles, limits: Doubles, iterations: int
) -> tuple[float, Doubles]:
    """Returns a nearby minimum within `limits` `[variable, 2]`, and the variables there."""
    best = math.inf, first

    def with_gradient(values: Doubles) -> tuple[float, Doubles]:
        nonlocal best
        total = objective(variables := torch.tensor(values, requires_grad=True))
        if total < best[0]:
            best = total.item(), values.copy()
        return total.item(), torch.autograd.grad(total, variables)[0].numpy()

    reach, options = _REACH, {"maxiter": iterations, "ftol": 1e-4}
    for _ in range(_ROUNDS):
        before, centre = best
        box = limits.clip(centre[:, None] - reach, centre[:, None] + reach)
        try:
            scipy.optimize.minimize(
                with_gradient, centre, jac=True, method="L-BFGS-B", bounds=box, options=options
            )
        except _NoPeak:  # A peak has left its band, so try again with shorter steps.
            reach /= 2
            if math.isinf(best[0]):
                break
            continue
        if (
            best[0] > before - 1e-4 * max(1.0, abs(best[0]))
            or np.abs(best[1] - centre).max() < 0.99 * reach
        ):
            break
    return best
