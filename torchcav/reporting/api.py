"""The public function that writes the report of a run."""

import re
from pathlib import Path

from torchcav.config.sources import Source
from torchcav.errors import InputError
from torchcav.formats.files import write_whole
from torchcav.storage.csv_files import REPORT_FILE
from torchcav.storage.run import Run
from torchcav.storage.run_file import RUN_FILE

_HTML = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype\s+html|html)[\s>]", re.IGNORECASE)


def report(run: Run | Source, output: Source | None = None, *, prediction: bool = True) -> Path:
    """Writes one self-contained HTML page about a run.

    The page shows the set-up, the health checks, the spectra, the dispersion and the energy flow.

    Args:
        run: a `Run`, or the folder that holds one.
        output: the path of the page. By default it is `report.html` in the run's folder. An
            existing file is replaced only if it is an HTML page.
        prediction: whether to draw linear response over the spectra. With an environment model,
            that takes minutes.

    Returns:
        The path of the page.

    Example:
        ```python
        print(tc.report("out/demo", prediction=False))
        ```
    """
    from torchcav.reporting.page import render  # loads matplotlib and Jinja

    run = _opened(run)
    path = run.folder / REPORT_FILE if output is None else Path(output).expanduser()
    _prepare(path)
    page = render(run, prediction)
    with run.stored_file():  # which refuses a run that was replaced while its page was made
        write_whole(path, page.encode(errors="replace"))
    return path


def _opened(source: Run | Source) -> Run:
    """Opens the run. It must be the one in its folder, since the page quotes the folder's log."""
    if isinstance(source, Run):
        if Run(source.folder).config != source.config:
            raise InputError(f"{source.folder} now holds another run than this one. Open it again.")
        return source
    run, path = Run(source), Path(source).expanduser()
    if path.is_file() and path.name != RUN_FILE:
        raise InputError(f"{path} must be called {RUN_FILE}, in a folder of its own")
    return run


def _prepare(path: Path) -> None:
    """Makes the page's folder, and refuses a path at which another file would be overwritten."""
    if path.suffix.casefold() not in (".html", ".htm"):
        raise InputError(f"the page's name must end in .html, got {str(path)!r}")
    try:
        if path.exists() and not _is_page(path):
            raise InputError(f"{path} exists, and is not an HTML page. Choose another name.")
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _is_page(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        opening = file.read(1024)
    return not opening or bool(_HTML.match(opening))
