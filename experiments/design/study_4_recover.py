"""Recovers a changed bond constant and charge of CO2 from the polaritons that they give."""

import tomllib

import tomli_w
import torch

import studies
import torchcav as tc

TRUE_FACTORS, TOLERANCE = (1.04, 1.10), 0.02  # on k2 and on the charges
BANDS_CM = (2000, 2355), (2355, 2750)


def run_with(name, k2, charges, seed):
    """A full run of cavity 0 with these factors in its force field."""
    model = tomllib.loads((studies.HERE.parents[1] / "models" / "co2.toml").read_text("utf-8"))
    rows = [
        (model["bonds"][0], "k2", k2),
        *((t, "charge", charges) for t in model["types"].values()),
    ]
    for row, key, factor in rows:
        number, unit = row[key].split(" ", 1)
        row[key] = f"{float(number) * factor:.12g} {unit}"
    path = studies.FOLDER / f"{name}.toml"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(tomli_w.dumps(model), "utf-8")
    return studies.confirm("cavity0", name, 32, {"molecules.model": path, "seed": seed})


target = studies.polaritons(run_with("recover_target", *TRUE_FACTORS, seed=3))


def mismatch(seen):
    found = torch.stack([seen.spectrum().peak_position(*band) for band in BANDS_CM])
    return (found - found.new_tensor([frequency for frequency, _ in target])).square().sum()


free = [
    tc.Free("force_field.bonds.k2", 0.9, 1.1, factor=True),
    tc.Free("force_field.coulomb.charges", 0.8, 1.25, factor=True),
]
sampling = {"duration": 2 * tc.units.PICOSECOND, "samples": 2, "pool": 16}
estimator = tc.Estimator(tc.load("cavity0"), free, mismatch, "paired", **sampling)
factors = tc.optimize(estimator, 16, output=studies.FOLDER / "recover", resume=True).values.tolist()
for name, true, found in zip(("k2", "charges"), TRUE_FACTORS, factors, strict=True):
    print(f"factor on {name}: {found:.4f}, and truly {true}")
for wanted, found in zip(
    target, studies.polaritons(run_with("recover_run", *factors, 2)), strict=True
):
    print("target {:.1f} ± {:.1f} cm^-1: {:.1f} ± {:.1f}".format(*wanted, *found))
errors = [abs(found / true - 1) for true, found in zip(TRUE_FACTORS, factors, strict=True)]
raise SystemExit(int(max(errors) > TOLERANCE))
