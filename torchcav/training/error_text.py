"""An error as cards and commands print it."""

from typing import Any


def error_text(errors: dict[str, Any], name: str) -> str:
    """Such as "0.035 (0.55 %)", for a name such as "dipole"."""
    if f"{name}_rmse" not in errors:
        return ""
    share = errors[f"{name}_relative_rmse"]
    return f"{errors[f'{name}_rmse']:.3g}" + ("" if share is None else f" ({100 * share:.3g} %)")
