"""Binds a `TorchModel` to the atoms and the cell of a box, as a module in atomic units."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchcav.errors import BlowUpError, InputError
from torchcav.external.model import TorchModel
from torchcav.external.record import Record, attributes_of, class_name
from torchcav.external.validation import (
    Sample,
    has_second_derivatives,
    sample_of,
    shaken,
    validate,
)
from torchcav.learned.structure import Structure
from torchcav.molecules.chunks import in_chunks
from torchcav.parameters import Slots, all_true, is_transformed
from torchcav.state import check_positions

# For each role: the name of the value, that of its derivative, and the shape of the value.
_RESULTS = {"potential": ("energy", "forces", ()), "dipole": ("dipole", "born_charges", (3,))}


class BoundModel(nn.Module):
    """Maps positions `[..., atom, 3]` to a model's energy `[...]` or dipole `[..., 3]`.

    A system is what the model sees as one entry of its batch: a box, or a single molecule.

    Args:
        role: "potential" or "dipole".
        structure: the elements, the molecules and the cell.
        box: positions `[atom, 3]` with no overlaps, on which the model is tried out.

    Attributes:
        gives_derivatives: whether the model returns its own forces or Born charges.
        differentiable: whether autograd can differentiate its value. Only then is the user's module
            a submodule. Otherwise its weights would make each rollout build a graph in vain.
        record: what a run stores about the model.
    """

    def __init__(self, model: TorchModel, role: str, structure: Structure, box: Tensor) -> None:
        super().__init__()
        self.model, self.role = model, role
        self._value, self._derivative, self._shape = _RESULTS[role]
        self._length, self._unit = model._unit("length_unit"), model._unit(f"{self._value}_unit")
        self._cell, self._molecule = structure.cell.clone(), structure.molecule.clone()
        self._kinds = _kinds(structure, model.per_molecule)
        self._second_derivatives: bool | None = None
        try:
            self._try_out(self._wrapped(shaken(box)[None])[0])
        except InputError:
            raise
        except Exception as error:  # whatever the user's code raises
            raise InputError(
                f"{class_name(model.module)} failed on a first box: {type(error).__name__}: {error}"
            ) from error

    def _try_out(self, box: Tensor) -> None:
        """Finds out how the model is differentiated, validates it, and makes its record."""
        atoms, numbers = self._kinds[0]
        first = self._systems(box[None], atoms)[:1]
        self.gives_derivatives = True  # until the first call has told
        self.gives_derivatives = self._call(numbers, first)[1] is not None
        self.differentiable = not self.gives_derivatives
        sample = self.sample(box)
        before = attributes_of(self.model.module)
        if self.gives_derivatives:
            try:
                self.differentiable = sample.agrees(self.sample(box, by_autograd=True))
            except (InputError, RuntimeError):  # The value is detached, or its graph was freed.
                self.differentiable = False
        if self.model.validate:
            images = self._across_walls(box) if self.model.periodic else box[None][:0]
            validate(self._evaluate, sample, images, self._value, self.gives_derivatives)
        with torch.no_grad():  # Attributes that change with the input are no settings.
            self._evaluate(torch.stack((box + 0.01, box - 0.01)))
        self.record = Record.of(self.model, self._value, sample, before)
        if self.differentiable:
            self.module = self.model.module

    def sample(self, box: Tensor, by_autograd: bool = False) -> Sample:
        """Evaluates the model and its gradient on one box `[atom, 3]`."""
        evaluate = partial(self._evaluate, by_autograd=by_autograd)
        return sample_of(evaluate, box[None], self.model._placement()[1])

    def summary(self) -> str:
        """Returns a sentence that says what the model is, and how it is computed."""
        device, dtype = self.model._placement()
        derivative = self._derivative.replace("born_", "Born ")
        source = f"its own {derivative}" if self.gives_derivatives else f"{derivative} by autograd"
        return (
            f"the {self.role} calls the torch model {class_name(self.model.module)}, "
            f"in {str(dtype).removeprefix('torch.')}{f' on {device}' if device else ''}, "
            f"with {source}, for up to {self.model.batch_atoms} atoms at a time"
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return self  # When the simulation moves, the user's module keeps its device and its type.

    def forward(self, positions: Tensor) -> Tensor:
        check_positions(positions, len(self._molecule))
        if self.gives_derivatives and is_transformed():
            raise InputError(
                f"torch.func and forward-mode autograd cannot follow a {self.role} that returns "
                f"its own {self._derivative}"
            )
        boxes = positions.reshape(-1, *positions.shape[-2:])
        if not all_true(boxes.isfinite()):  # A neighbour list might never return.
            raise BlowUpError(f"a position is not finite, so the {self.role} cannot be evaluated")
        trained = torch.is_grad_enabled() and any(x.requires_grad for x in self.parameters())
        values = self._evaluate(self._wrapped(boxes), by_autograd=trained)
        if not all_true(values.isfinite()):
            raise BlowUpError(
                f"the {self._value} from {class_name(self.model.module)} is not finite. The atoms "
                "may have left the range in which it was trained; a shorter time step may help."
            )
        if values.requires_grad and not is_transformed():
            values.register_hook(self._before_backward)
        return values.reshape(positions.shape[:-2] + self._shape)

    def _before_backward(self, _: Tensor) -> None:
        """Refuses a gradient that will be differentiated again, unless that would be right."""
        if not torch.is_grad_enabled():
            return
        if self._second_derivatives is None:
            self._second_derivatives = self.differentiable and has_second_derivatives(
                partial(self._evaluate, by_autograd=True), self.record.sample
            )
        if not self._second_derivatives:
            raise InputError(
                f"autograd cannot find the second derivatives of the {self._value} from "
                f"{class_name(self.model.module)}, so there is no gradient through a run with it. "
                f"The module must return its {self._value} with the whole graph, and be smooth. "
                "To run with no gradient, freeze the parameters or use torch.no_grad()."
            )

    def _centres(self, boxes: Tensor) -> Tensor:
        """Returns the centre of each atom's molecule, `[box, atom, 3]`."""
        molecule = self._molecule.to(boxes.device)
        sums = torch.zeros_like(boxes).index_add(1, molecule, boxes)
        sizes = self._molecule.bincount()[self._molecule].to(boxes)
        return sums[:, molecule] / sizes[:, None]

    def _wrapped(self, boxes: Tensor) -> Tensor:
        """Moves whole molecules into the cell, so that float32 can resolve their positions."""
        if not self.model.periodic:
            return boxes
        edges = self._cell.diagonal().to(boxes.device)
        return boxes - (self._centres(boxes.detach()) / edges).floor() * edges

    def _across_walls(self, box: Tensor) -> Tensor:
        """Returns a box for each axis, whose molecule nearest to a wall has crossed the cell."""
        nearest = self._molecule[self._centres(box[None])[0].argmin(0)]
        return box + (self._molecule == nearest[:, None])[..., None] * self._cell[:, None]

    def _evaluate(self, boxes: Tensor, by_autograd: bool = False) -> Tensor:
        """Adds up the values of all systems in each of the boxes `[box, atom, 3]`."""
        own, parts = self.gives_derivatives and not by_autograd, []
        for atoms, numbers in self._kinds:
            method = partial(self._own if own else self._traced, numbers)
            size = self.model.batch_atoms // len(numbers)
            values = in_chunks(self, method, self._systems(boxes, atoms), size, recompute=not own)
            parts.append(values.unflatten(0, (len(boxes), len(atoms))).sum(1))
        return sum(parts[1:], parts[0])

    def _systems(self, boxes: Tensor, atoms: Tensor) -> Tensor:
        """Returns the boxes themselves, or else their molecules of one kind."""
        if self.model.per_molecule:
            boxes = boxes[:, atoms.to(boxes.device)].flatten(0, 1)
        return boxes - boxes.mean(1, keepdim=True) if self.model._is_centred() else boxes

    def _own(self, numbers: Tensor, systems: Tensor) -> Tensor:
        """Returns the values, whose gradient is the model's own forces or Born charges."""
        value, derivative = self._call(numbers, systems.detach())
        if derivative is None:
            raise InputError(f"the module must always return its {self._derivative}, or never")
        again = partial(Slots(self, buffers=False).call, self._traced, numbers)
        return _WithDerivative.apply(systems, value.detach(), derivative.detach(), again)

    def _traced(self, numbers: Tensor, systems: Tensor) -> Tensor:
        """Returns the values with the graph that the module has built for them."""
        if torch.is_grad_enabled():
            return self._call(numbers, systems)[0]
        return self._call(numbers, systems.detach())[0].detach()

    def _call(self, numbers: Tensor, systems: Tensor) -> tuple[Tensor, Tensor | None]:
        """Returns the values and any derivatives `[system, atom, ..., 3]`, in atomic units."""
        model, (device, dtype) = self.model, self.model._placement()
        device = device or systems.device
        if any(layer.training for layer in model.module.modules()):
            model.module.eval()
        with torch.inference_mode(False), torch.enable_grad():  # The module may use autograd.
            positions = (systems / self._length).to(device, dtype)
            if self.gives_derivatives and not positions.requires_grad:
                positions.requires_grad_()
            numbers = numbers.to(device, copy=True)
            cell = (self._cell / self._length).to(device, dtype) if model.periodic else None
            value, derivative = self._unpack(model._call(positions, numbers, cell))
            value = _checked(self._value, value, (len(systems), *self._shape))
            value = value.to(systems.device, torch.float64) * self._unit
            if derivative is None:
                return value, None
            shape = *systems.shape[:2], *self._shape, 3
            derivative = _checked(self._derivative, derivative, shape).to(value)
            sign = 1 if self._shape else -1
            return value, derivative * (sign * self._unit / self._length)

    def _unpack(self, result: Any) -> tuple[Any, Any]:
        if isinstance(result, Mapping):
            if self._value not in result:
                raise InputError(f"the module's dict has no '{self._value}', only {list(result)}")
            return result[self._value], result.get(self._derivative)
        if isinstance(result, tuple | list) and len(result) == 2:
            return result[0], result[1]
        return result, None


class _WithDerivative(torch.autograd.Function):
    """Gives autograd a model's own derivatives. For higher ones, it evaluates the model `again`."""

    @staticmethod
    def forward(ctx: Any, systems: Tensor, value: Tensor, derivative: Tensor, again: Any) -> Tensor:
        ctx.again = again
        ctx.save_for_backward(systems, derivative)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> Any:
        systems, derivative = ctx.saved_tensors
        if torch.is_grad_enabled():
            (gradient,) = torch.autograd.grad(
                ctx.again(systems), systems, weight, create_graph=True
            )
        elif weight.dim() == 1:
            gradient = weight[:, None, None] * derivative
        else:
            gradient = (weight[:, None, :, None] * derivative).sum(-2)
        return gradient, None, None, None


def bound_models(*owners: nn.Module) -> dict[str, BoundModel]:
    """Returns the models that these modules hold, by role."""
    found = (module for owner in owners for module in owner.modules())
    return {module.role: module for module in found if isinstance(module, BoundModel)}


def _checked(name: str, value: Any, shape: tuple[int, ...]) -> Tensor:
    if not isinstance(value, Tensor) or value.shape != shape:
        found = f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise InputError(
            f"for a batch of {shape[0]}, the module's {name} must be a tensor of shape "
            f"{list(shape)}, got {found}"
        )
    return value


def _kinds(structure: Structure, per_molecule: bool) -> list[tuple[Tensor, Tensor]]:
    """Returns the atoms `[system, atom]` and atomic numbers `[atom]` of each kind of system."""
    from ase.data import atomic_numbers

    numbers = [atomic_numbers.get(symbol, 0) for symbol in structure.symbols]
    if 0 in numbers:
        raise InputError(
            f"a model needs the element of each atom, but atom {numbers.index(0) + 1} has none. "
            "Give its type an `element` in the force-field file."
        )
    kinds: dict[tuple[int, ...], list[list[int]]] = {}
    for atoms in map(sorted, structure.members if per_molecule else [list(range(len(numbers)))]):
        kinds.setdefault(tuple(numbers[atom] for atom in atoms), []).append(atoms)
    return [(torch.tensor(atoms), torch.tensor(kind)) for kind, atoms in kinds.items()]
