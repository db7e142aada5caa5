"""Predicts a stored run's polaritons by linear response, or says why that is not possible."""

from dataclasses import replace
from functools import cached_property

import scipy
import torch

from torchcav.analysis.bands import vibrational_bands
from torchcav.analysis.response import LinearResponse, linear_response
from torchcav.cavity.energy import Cavity
from torchcav.config.setup import Setup
from torchcav.errors import BlowUpError, InputError, Notice
from torchcav.loading import build
from torchcav.parameters import fixed_parameters
from torchcav.simulation import with_settings

_MOST_COUPLINGS = 4 * 10**6  # the size of the table of mode functions, or of their overlaps
_MOST_MIXING = 200  # modes that are solved together, at cubic cost


class Predictor:
    """Computes the linear response of a stored run once, and only if a picture needs it.

    Args:
        setup: the config and the models that the run stores.
        cavity: the run's cavity, or None.
        wanted: whether the user asked for a prediction.
        outsider: what gave the energy or the dipole in the run, such as "a calculator", or None.
    """

    def __init__(
        self, setup: Setup, cavity: Cavity | None, wanted: bool, outsider: str | None
    ) -> None:
        self._setup, self._cavity = setup, cavity
        self._wanted, self._outsider = wanted, outsider
        self._notices: list[Notice] = []

    @cached_property
    def response(self) -> LinearResponse | str:
        """The linear response, or a text that says why there is none."""
        if self._cavity is None:
            return "the run has no cavity, and so no polaritons"
        if self._outsider:
            return f"{self._outsider} made this run, so the stored force field is not what ran"
        if not self._wanted:
            return "it was left out on request"
        here = {"device": "cpu", "backend": "auto", "replicas": 1}
        config = self._setup.config
        config = config.model_copy(update={"dynamics": config.dynamics.model_copy(update=here)})
        try:
            with torch.device("cpu"), torch.no_grad(), fixed_parameters():
                self._expect_small(self._cavity)
                simulation = build(replace(self._setup, config=config), with_start=False)
                simulation = with_settings(simulation, notify=self._notices.append)
                return linear_response(simulation, vibrational_bands(simulation))
        except (InputError, BlowUpError) as error:
            return str(error)

    def _expect_small(self, cavity: Cavity) -> None:
        """Raises an `InputError` if the cavity has so many modes that a report would be slow."""
        config = self._setup.config
        row = cavity.resolves_its_modes() and config.cavity and not config.cavity.y
        if row and cavity.weights is None:  # its modes are solved one by one, with no table
            return
        if max(config.boxes, config.modes) * config.modes > _MOST_COUPLINGS:
            raise InputError(
                f"{config.modes:,} modes over {config.boxes:,} boxes are too many for linear "
                "response, except on an even 1D grid"
            )
        for functions, _ in cavity.blocks():
            overlaps = (functions.T @ functions).abs_()
            links = (overlaps > 1e-9 * overlaps.max().clamp(min=1e-9)).numpy()
            groups = scipy.sparse.csgraph.connected_components(scipy.sparse.csr_array(links))[1]
            if (mixing := int(torch.from_numpy(groups).bincount().max())) > _MOST_MIXING:
                raise InputError(
                    f"{mixing:,} modes mix with each other, which is too many for linear response "
                    f"in a report; the limit is {_MOST_MIXING}"
                )

    def limits(self, excited: bool) -> str:
        """Returns a paragraph on what the prediction assumes, and how this run differs."""
        config, dynamics = self._setup.config, self._setup.config.dynamics
        bands = "have the line shapes of a short run" if dynamics.temperature else "have no width"
        sentences = [
            "The prediction is linear response of the set-up that the run stores, with the shift "
            "by the time step. Nothing is fitted. It takes every box as the same isotropic liquid, "
            f"whose bands {bands}, so its widths and heights are less certain than its positions."
        ]
        if dynamics.start:
            sentences.append(
                "Its bands are those of freshly packed boxes, not of the run's start: if that was "
                "ordered, the splitting differs."
            )
        if not dynamics.temperature:
            sentences.append("At 0 K the molecules do not turn, so a box is not isotropic.")
        if excited:
            sentences.append("It describes the unexcited liquid.")
        if config.cavity and config.cavity.edges:
            sentences.append("It leaves out the absorbing edges.")
        sentences += [f"While its bands were measured, {text}" for text, _ in self._notices[:1]]
        return " ".join(sentences)
