"""Identifies a model by its class, its settings, its weights and its results for one box."""

import hashlib
import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchcav.external.model import TorchModel
from torchcav.external.validation import Sample

FORMAT = 1
_EXECUTION = "training", "device"  # attributes that say only how a model is computed
_LONGEST_VALUE = 100  # characters; a longer setting is kept as its digest
_MOST_LISTED = 8  # numbers; a larger tensor is kept as its digest


class Attributes(NamedTuple):
    """The digests of a module's weights, and the values of its other attributes, by dotted name."""

    weights: dict[str, str]
    settings: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Record:
    """What a run stores about a model, besides the weights themselves.

    Attributes:
        description: plain values, as `Run.models` shows them.
        sample: the results for one box. They reveal a change in the module's code.
    """

    description: dict[str, Any]
    sample: Sample

    @classmethod
    def of(cls, model: TorchModel, value: str, sample: Sample, before: Attributes) -> "Record":
        """Describes a model whose `value` is "energy" or "dipole".

        An attribute that differs from what it was some calls `before` is a counter or a cache. It
        is listed as "varying", and is never compared.
        """
        now = attributes_of(model.module)
        old, new = before.weights | before.settings, now.weights | now.settings
        varying = {key for key in old | new if old.get(key) != new.get(key)}
        weights, settings = ({k: v for k, v in x.items() if k not in varying} for x in now)
        options = "periodic", "per_molecule", "correction", "length_unit", f"{value}_unit"
        description = {
            "format": FORMAT,
            "class": class_name(model.module),
            **{key: getattr(model, key) for key in options},
            "dtype": str(sample.dtype).removeprefix("torch."),
            "settings": settings if model.settings is None else model.settings,
            "weights": weights,
            "varying": sorted(varying),
        }
        return cls(json.loads(json.dumps(description)), sample)


def class_name(module: nn.Module) -> str:
    """Returns the name of a module's class or, for TorchScript, of the class it was made from."""
    return getattr(module, "original_name", type(module).__name__)


def weights_of(module: nn.Module) -> dict[str, np.ndarray]:
    """Returns the tensors of a module's `state_dict`."""
    return {k: _array(v) for k, v in module.state_dict().items() if isinstance(v, Tensor)}


def attributes_of(module: nn.Module) -> Attributes:
    """Collects the weights, and the class and the public attributes of each layer."""
    weights = {name: digest(array) for name, array in weights_of(module).items()}
    found: dict[str, Any] = {k: v for k, v in module.named_buffers() if k not in weights}
    for path, layer in module.named_modules():
        found |= {path: class_name(layer)} if path else {}
        for name, value in vars(layer).items():
            if not (name.startswith("_") or name in _EXECUTION):
                found[f"{path}.{name}".removeprefix(".")] = value
    settings = {}
    for name, value in found.items():
        with suppress(TypeError, RecursionError):  # It is no plain value.
            text = json.dumps(plain := _plain(value), sort_keys=True)
            settings[name] = plain if len(text) <= _LONGEST_VALUE else digest(text)
    return Attributes(weights, settings)


def digest(content: str | np.ndarray) -> str:
    """Returns the first 16 digits of the SHA-256 hash of a text, or of an array and its shape."""
    if isinstance(content, str):
        return hashlib.sha256(content.encode()).hexdigest()[:16]
    header = f"{content.dtype}{content.shape}".encode()
    return hashlib.sha256(header + content.tobytes()).hexdigest()[:16]


def _array(tensor: Tensor) -> np.ndarray:
    tensor = tensor.to_dense().float() if tensor.dtype == torch.bfloat16 else tensor.to_dense()
    return tensor.numpy(force=True)


def _plain(value: Any) -> Any:
    """Converts a value to what JSON can hold and compare, or raises a `TypeError`."""
    if isinstance(value, Tensor | np.ndarray | np.generic):
        array = _array(value) if isinstance(value, Tensor) else np.asarray(value)
        if array.size <= _MOST_LISTED or array.dtype == object:
            return _plain(array.tolist())
        # A table that the module computes may differ in its last digits on another machine.
        return digest(array.astype(np.float32) if array.dtype == np.float64 else array)
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, Mapping):
        return {str(_plain(key)): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    raise TypeError(f"{type(value).__name__} is no plain value")
