"""Derives Raman spectra from the polarizabilities that a run has stored."""

import math

from torchcav.analysis.raman import RamanSpectra
from torchcav.analysis.spectra import LEAST_FRAMES, RESOLUTION_CM
from torchcav.config.sources import Source
from torchcav.errors import InputError
from torchcav.storage.boxes import box_groups
from torchcav.storage.run import Run


def raman_spectra(run: Run | Source, *, resolution_cm: float = RESOLUTION_CM) -> RamanSpectra:
    """Computes the isotropic and the anisotropic Raman spectrum of a run's liquid.

    The run needs a learned `molecules.polarizability`. The spectra are those of one box, averaged
    over all boxes and trajectories. They are reduced spectra: ω² times the Fourier transform of an
    autocorrelation function, with no factor for the laser's frequency.

    Args:
        run: a `Run`, or the folder that holds one.
        resolution_cm: the full width, in cm⁻¹, of the Gaussian that smooths the spectra.

    Returns:
        The `isotropic` and the `anisotropic` `Spectrum`, and the arrays `frequency_cm`, `parallel`
            (VV), `perpendicular` (VH) and `depolarization`.

    Example:
        ```python
        small = {"molecules.count": 27, "molecules.density": "1 g/cm^3", "cavity": None}
        short = {"dynamics.equilibrate": "0.1 ps", "dynamics.duration": "0.1 ps"}
        learned = {"molecules.polarizability": "water-polarizability", "dynamics.trajectories": 1}
        raman = tc.raman_spectra(tc.run("water", "out/raman", small | short | learned))
        print(raman.isotropic.peaks())
        ```
    """
    run = run if isinstance(run, Run) else Run(run)
    if (tensors := run.polarizability) is None:
        raise InputError(
            f"the run in {run.folder} has recorded no polarizability, and a constant one scatters "
            "no light. Run it with a learned one, such as "
            'molecules.polarizability = "water-polarizability".'
        )
    if len(run.time) < LEAST_FRAMES:
        raise InputError(f"a spectrum needs {LEAST_FRAMES} frames or more, got {len(run.time)}")
    return RamanSpectra.of(
        lambda: (group / math.sqrt(group.shape[1]) for group in box_groups(tensors)),
        float(run.time[1]),
        resolution_cm,
    )
