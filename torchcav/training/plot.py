"""The parity plot of a training."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from torchcav.training.evaluation import ATOMIC_UNITS, Comparison
from torchcav.training.recipe import KINDS

_NAMES = {"born": "Born charge", "forces": "force"} | {
    part: f"{part} polarizability" for part in ("isotropic", "anisotropic")
}
_COLOURS = {"train": "0.65", "validation": "C0", "test": "C3"}
_MOST_POINTS = 5000


def plot_parity(splits: Mapping[str, Mapping[str, Comparison]]) -> Figure:
    """Plots the predictions against the labels for all splits, with the errors below them."""
    labels = [label for label in KINDS if any(label in split for split in splits.values())]
    figure = Figure(figsize=(4.6 * len(labels), 6.2), dpi=130, layout="constrained")
    grid = figure.subplots(2, len(labels), squeeze=False, sharex="col", height_ratios=(2, 1))
    for label, (parity, residual) in zip(labels, grid.T, strict=True):
        for name, split in splits.items():
            if label in split:
                stride = 1 + split[label].given.numel() // _MOST_POINTS
                given, predicted = (x.flatten()[::stride].numpy() for x in split[label][:2])
                parity.plot(given, predicted, ".", ms=3, color=_COLOURS[name], label=name)
                residual.plot(given, predicted - given, ".", ms=3, color=_COLOURS[name])
        parity.axline((given.mean(), given.mean()), slope=1, color="k", lw=0.5)
        parity.set(title=f"{_NAMES.get(label, label)} ({ATOMIC_UNITS[label]})", ylabel="model")
        parity.legend(frameon=False, markerscale=3)
        residual.axhline(0, color="k", lw=0.5)
        residual.set(xlabel="label", ylabel="model − label")
    return figure
