"""`torchcav.open`, which opens a stored run."""

from torchcav.config.sources import Source
from torchcav.storage.run import Run


def open_run(folder: Source, *, partial: bool = False) -> Run:
    """Opens a stored run for reading. The run may still be going on.

    An unfinished run shows its finished trajectories or, if it has none yet, what there is of the
    first ones. Open it again to see the frames that were written since.

    Args:
        folder: the folder that `run` or `torchcav run` wrote, or the path of its `run.h5`.
        partial: whether to show all trajectories that were begun, cut to the length of the
            shortest.

    Returns:
        The `Run`. Its large arrays are read from the disk only when they are used.

    Example:
        ```python
        run = tc.open("out/demo")
        print(run.complete, run.dipole.shape, run.time[-1] / tc.units.PICOSECOND)
        ```
    """
    return Run(folder, partial)
