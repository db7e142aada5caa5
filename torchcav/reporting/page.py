"""Puts the sections of a report together."""

from importlib.metadata import version
from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from torchcav.reporting.blocks import attempt
from torchcav.reporting.dispersion import dispersion
from torchcav.reporting.energy_flow import energy_flow
from torchcav.reporting.health import health
from torchcav.reporting.prediction import Predictor
from torchcav.reporting.setup import provenance, set_up
from torchcav.reporting.spectra import spectra
from torchcav.storage.run import Run
from torchcav.units import PICOSECOND


def render(run: Run, prediction: bool) -> str:
    """Returns the HTML of the page about a run, with or without the linear-response prediction."""
    setup, (made_by, calculator) = run.stored_setup(), provenance(run)
    cavity = run.cavity() if setup.config.cavity else None
    outsider = "a calculator" if calculator else "a torch model" if run.models else None
    outsider = "the client of a socket" if setup.config.socket else outsider
    predictor = Predictor(setup, cavity, prediction, outsider)
    sections = {
        "Set-up": attempt("set-up", set_up(run, setup, calculator)),
        "Health": health(run, cavity),
        "Spectra": attempt("spectra", spectra(run, predictor)),
        "Dispersion": attempt("dispersion", dispersion(run, cavity, predictor)),
        "Energy flow": attempt("energy flow", energy_flow(run, cavity)),
    }
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = files("torchcav.reporting").joinpath("page.html").read_text("utf-8")
    return environment.from_string(template).render(
        name=run.folder.resolve().name,
        complete=run.complete,
        sampling=f"{len(run.dipole)} × {run.time[-1] / PICOSECOND:g} ps" if len(run.time) else None,
        planned=f"{setup.config.dynamics.trajectories} × {setup.config.dynamics.duration.text}",
        made_by=made_by,
        version=version("torchcav"),
        sections={title: list(blocks) for title, blocks in sections.items()},
    )
