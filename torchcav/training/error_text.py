"""Formats the errors of a surface, for its card and for the commands."""

from typing import Any


def error_text(errors: dict[str, Any], name: str) -> str:
    """Formats the RMS error of a quantity such as "dipole", as in "0.035 (0.55 %)", or gives ""."""
    if f"{name}_rmse" not in errors:
        return ""
    share = errors[f"{name}_relative_rmse"]
    return f"{errors[f'{name}_rmse']:.3g}" + ("" if share is None else f" ({100 * share:.3g} %)")
