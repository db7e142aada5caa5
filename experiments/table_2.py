"""Table II: the symmetry error of the four 1D cavities."""

import json

import published
import systems
import torchcav as tc

errors = {}
print("cavity   mean |Err(k)|  not zero")
for name in published.SYMMETRY_ERRORS:
    errors[name] = error = tc.check(name, thermal=False).summary["symmetry_error"]
    print(f"{name}{error['mean_abs']:15.2f}{error['nonzero_fraction']:10.0%}")
systems.FOLDER.mkdir(parents=True, exist_ok=True)
(systems.FOLDER / "table_2.json").write_text(json.dumps(errors, indent=1), encoding="utf-8")
