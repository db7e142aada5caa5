"""The command `torchcav benchmark`, which validates a device and times it beside the CPU."""

import json
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from torchcav.cli import options
from torchcav.cli.output import say

_CHECKS = "forces", "trajectory", "gradient", "repeat", "resume"


def benchmark(
    device: Annotated[
        str,
        typer.Option(metavar="D", help="Such as cuda, cuda:1 or cpu. By default a GPU, if any."),
    ] = "auto",
    as_json: options.JsonOption = False,
) -> None:
    """Validate your GPU or CPU, and time it.

    Forces, trajectories and a gradient are compared with plain torch on the CPU. A repeated and a
    resumed run must give the same bits. The exit code is 1 if any of this fails. With --device cpu,
    the GPU kernels are validated on the CPU too.
    """
    from torchcav.benchmark import api

    result = api.benchmark(device, say)
    print(json.dumps(result) if as_json else _report(result))
    raise typer.Exit(0 if result["passed"] else 1)


def _report(result: dict[str, Any]) -> str:
    versions = ", ".join(f"{name} {x or 'none'}" for name, x in result["versions"].items())
    lines = [f"Versions: {versions}", *_hardware(result["hardware"])]
    lines += ["", "Relative errors against plain torch on the CPU; whether all bits are the same"]
    lines += _validation(result["validation"])
    if result["timings"]:
        lines += ["", "Milliseconds for a step, with a frame every fourth"]
        lines += _timings(result["timings"], result["device"])
    rows = *result["validation"], *result["timings"]
    lines += ["", *(f"Error: {x}" for x in dict.fromkeys(row["problem"] for row in rows) if x)]
    lines += [f"Note: {note}." for note in result["notes"]]
    return "\n".join([*lines, f"The validation has {'passed' if result['passed'] else 'FAILED'}."])


def _hardware(found: dict[str, Any]) -> list[str]:
    cpu = "CPU: {cpu}, {instructions}; {threads} threads on {cores} logical cores".format(**found)
    lines = [f"System: {found['system']}", cpu]
    return lines + [f"{x}: {found[x.lower()]}" for x in ("GPU", "Driver") if found.get(x.lower())]


def _validation(rows: list[dict[str, Any]]) -> list[str]:
    cells: dict[tuple[str, str], dict[str, str]] = {}
    for row in sorted(rows, key=lambda row: row["kernels"]):
        error = "" if row["error"] is None else f"{row['error']:.0e}"
        text = (error if row["tolerance"] else "same") if row["passed"] else f"FAILED {error}"
        key = f"{row['kernels']} on {row['device']}", row["system"]
        cells.setdefault(key, {})[row["check"]] = text.strip()
    body = [[*key, *(found.get(name, "-") for name in _CHECKS)] for key, found in cells.items()]
    return _table(["kernels", "system", *_CHECKS], body, texts=2)


def _timings(rows: list[dict[str, Any]], device: str) -> list[str]:
    columns = {"cpu_ms_per_step": "cpu"}
    if device != "cpu":
        columns |= {"device_ms_per_step": device, "speedup": "speed-up"}
    body = [
        [row["system"], f"{row['atoms']:,}", *(f"{row[x]:.3g}" if row[x] else "-" for x in columns)]
        for row in rows
    ]
    return _table(["system", "atoms", *columns.values()], body, texts=1)


def _table(header: list[str], body: Sequence[list[str]], texts: int) -> list[str]:
    """Aligns the first `texts` columns to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
    forms = [f"{{:{'<' if n < texts else '>'}{width}}}" for n, width in enumerate(widths)]
    return ["  ".join(forms).format(*row) for row in (header, *body)]
