"""What the kernels of a device must offer, and the tensors that describe their work.

All values are in atomic units. No kernel tracks gradients; `torchcav.kernels.autograd` adds that.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchcav.kernels.surface_interface import SurfaceKernel, SurfaceTables
from torchcav.kernels.switching import Switch
from torchcav.noise import Purpose
from torchcav.sharding import Shard
from torchcav.state import State


class ForceFieldTables(NamedTuple):
    """The force field of one box, as tensors. A pair term that the kernel leaves out has zeros.

    A site is an atom or a virtual site. The pair terms, Lennard-Jones and Coulomb, act between
    sites. The position of each site is a weighted sum of the positions of atoms.
    """

    atoms: int
    bonded: Mapping[str, tuple[Tensor, Tensor]]  # atoms and constants; see `bonded_tables`
    site_terms: Tensor  # [term, 2]: a site, and an atom that helps to place it
    site_weights: Tensor  # [term]: the weight of that atom
    molecule: Tensor  # [site]: the molecule that each site belongs to
    types: Tensor  # [site]: its atom type
    cell: Tensor  # [3]: the edge lengths
    cutoff: float
    precision: torch.dtype  # the type in which the pair terms are computed
    shifts: Tensor  # [image, 3]: the shifts from the nearest periodic image to the others
    pair_shares: Tensor  # [pair within a molecule, 2]: its share of Lennard-Jones and of Coulomb
    needs_neighbour_search: bool  # whether the box is too large to visit all pairs
    repulsion: Tensor  # [type, type]: the coefficient of 1/r^power
    dispersion: Tensor  # [type, type]: the coefficient of −1/r⁶
    power: int  # 12 or 9
    switch: Switch | None  # takes the Lennard-Jones energy to zero at the cutoff
    own_pairs: Tensor  # [own, 3]: a row of `pair_shares`, and the two sites of that pair
    own_coefficients: Tensor  # [own, 2]: its repulsion and dispersion, which include its share
    charges: Tensor  # [type]
    alpha: float  # the splitting parameter of the Ewald sum
    waves: Tensor  # [wave, 3]: wave numbers, none of them negative
    wave_weights: Tensor  # [wave]: the energy per |structure factor|², summed over all signs
    mesh: tuple[int, Tensor] | None  # the order of the splines, and the influence function
    constant: float  # the energy that does not depend on the positions

    def within_molecules(self) -> Tensor:
        """Returns four numbers for each pair within a molecule, [pair, 4].

        They are the share of its types' Lennard-Jones term, the share of Coulomb, and its own
        repulsion and dispersion. A pair has either the first or the last two.
        """
        rows = torch.nn.functional.pad(self.pair_shares, (0, 2))
        rows[self.own_pairs[:, 0], 0] = 0.0
        rows[self.own_pairs[:, 0], 2:] = self.own_coefficients
        return rows


class TableGradients(NamedTuple):
    """The gradient of one number by the positions, and by five fields of `ForceFieldTables`.

    The gradients by the tables are summed over all boxes, and leave out `constant`. How a pair of
    types is shared between [a, b] and [b, a] is open, since those tables are symmetric. The entries
    for the weights of the atoms' own sites, which are always 1, have no meaning.
    """

    positions: Tensor  # [..., atom, 3]
    charges: Tensor  # [type]
    repulsion: Tensor  # [type, type]
    dispersion: Tensor  # [type, type]
    site_weights: Tensor  # [term]
    own_coefficients: Tensor  # [own, 2]


class ForceFieldKernel(Protocol):
    """Evaluates one force field at float64 positions [..., atom, 3].

    `pair_weight` multiplies the Lennard-Jones and Coulomb forces, for multiple time stepping.
    """

    def energy(self, positions: Tensor) -> Tensor:
        """Returns the energy of each box, [...]."""

    def forces(self, positions: Tensor, pair_weight: float = 1.0) -> Tensor:
        """Returns the forces, [..., atom, 3]."""

    def energy_and_forces(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the energy [...] and the forces [..., atom, 3] from one pass."""

    def hessian_vector_product(
        self, positions: Tensor, vector: Tensor, pair_weight: float = 1.0
    ) -> Tensor:
        """Returns the Hessian of the energy times `vector`, [..., atom, 3]."""

    def table_gradients(
        self, positions: Tensor, vector: Tensor, pair_weight: float, of_forces: bool
    ) -> TableGradients:
        """Differentiates Σ vector · energy or, with `of_forces`, Σ vector · forces.

        `vector` has the shape of the energy or of the forces. Here `pair_weight` multiplies the
        energy of the pair terms too, and is not zero. `torchcav.kernels.table_gradients` does all
        of this but the sums over pairs.
        """


class StepInputs(NamedTuple):
    """The system that a fused step moves: molecules in the modes of a cavity.

    A fused step is a velocity Verlet step that kernels make in a few calls.

    Attributes:
        masses: the mass of each atom, [atom].
        charges: the charges [atom] that give the dipole. They are zero if it is learned.
        timestep: the length of one step.
        force_field: the kernel for some or all terms of the potential, if there is one.
        other_forces: takes positions and the pair weight, and returns the forces of the other
            terms. It is None if there are no others, and returns None if none acts at that weight.
        cavity: a `torchcav.Cavity`, or None.
        shard: says which boxes this process holds, and exchanges dipoles with the others.
        learned_dipole, learned_energy: the kernels of these surfaces, if there are any.
    """

    masses: Tensor
    charges: Tensor
    timestep: float
    force_field: ForceFieldKernel | None
    other_forces: Callable[[Tensor, float], Tensor | None] | None
    cavity: Any
    shard: Shard
    learned_dipole: SurfaceKernel | None = None
    learned_energy: SurfaceKernel | None = None


class ByProducts(NamedTuple):
    """What a fused step has found on the way to the forces. None stands for what it has not."""

    energy: Tensor | None  # that of the force-field kernel, [replica, bead, box]
    learned_energy: Tensor | None  # in the same shape
    dipoles: Tensor | None  # [replica, bead, box, 3]
    kinetic: Tensor | None = None  # that of the atoms, [replica, bead, box]


class StepKernel(Protocol):
    """Makes velocity Verlet steps, and keeps the forces from one step to the next.

    Attributes:
        computes_cavity: whether the cavity's forces come from a kernel too, and not from torch.
    """

    computes_cavity: bool

    def start(self, state: State, pair_weight: float) -> None:
        """Computes the forces on the state from which the next step starts."""

    def advance(
        self, state: State, time: float, pair_weight: float, complete: bool, with_energy: bool
    ) -> tuple[State, ByProducts | None]:
        """Returns the state at `time`, and the by-products if it is `complete`.

        The energy of the force-field kernel is among them only `with_energy`.

        Unless `complete`, the atoms' momenta still lack the closing half kick, and the next step
        will overwrite the state's tensors.
        """


class TriatomicKernel(Protocol):
    """Evaluates a Chebyshev series in the two bond lengths and the angle of each molecule."""

    def __call__(
        self, boxes: Tensor, weights: Tensor | None = None, direction: Tensor | None = None
    ) -> "BoxSums":
        """Sums the series over the molecules of each box, for positions `boxes` [box, atom, 3].

        With `weights`, which have the shape of the values, the gradient is computed too. With
        `direction`, the values and the gradient are replaced by their derivatives along it.
        """


class BoxSums(NamedTuple):
    """The result of a `TriatomicKernel`."""

    values: Tensor  # the energy [box], or the dipole [box, 3]
    gradient: Tensor  # [box, atom, 3]: the gradient of weights · values; empty without weights
    outside: Tensor  # [box]: true if a molecule is out of range, so that the results are invalid


class ChebyshevSeries(NamedTuple):
    """Chebyshev series in a triatomic molecule's two bond lengths and the cosine of its angle."""

    terms: Tensor  # [function, i, j, k]: one function for an energy, and two for a dipole
    limits: Tensor  # [3, 2]: the lowest and the highest value of each coordinate
    smallest: float  # trailing terms below this size may be left out


class Kernels(Protocol):
    """The module that holds the kernels of one type of device.

    Attributes:
        NAME: what `torchcav check` calls these kernels.
        BONDED_FORMS: the forms of `bonded_tables` that the force-field kernel can compute.
    """

    NAME: str
    BONDED_FORMS: tuple[str, ...]

    def force_field(self, tables: ForceFieldTables) -> ForceFieldKernel | None:
        """Returns the kernel for these tables, or None if no method fits this box."""

    def step(self, inputs: StepInputs) -> StepKernel:
        """Returns the fused step for this system."""

    def surface(self, tables: SurfaceTables) -> SurfaceKernel:
        """Returns the kernel of a learned energy or dipole."""

    def triatomic(
        self, series: ChebyshevSeries, atoms: Tensor, cell: Tensor, reciprocal: Tensor
    ) -> TriatomicKernel:
        """Returns the kernel for the molecules `atoms` [molecule, 3]: end, vertex and end.

        The kernels of a device may leave this out.
        """

    def normal(
        self, seed: int, purpose: Purpose, step: int, shape: Any, origin: tuple[int, int]
    ) -> Tensor:
        """Returns the numbers of `torchcav.noise.normal`, to rounding."""
