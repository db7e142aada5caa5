"""Makes sure that the processes which a benchmark starts end with it, even after SIGTERM."""

import signal
import subprocess
import sys


def exit_on_sigterm():
    """Turns SIGTERM into an exception, so that `with` blocks close their pools and folders."""
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))


def launch(command, **options):
    """Runs a launcher such as mpiexec. If that is cut short, the launcher may end its own ranks."""
    exit_on_sigterm()
    with subprocess.Popen(command, **options) as process:
        try:
            if process.wait():
                raise subprocess.CalledProcessError(process.returncode, command)
        finally:
            process.terminate()
