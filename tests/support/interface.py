"""Describes the public interface of torchcav, and compares it with that of a release.

To record a release, run this file with that release's torchcav, and name the folder that holds its
README.md and docs/:

    python tests/support/interface.py CHECKOUT tests/stored/release_2

It writes `interface.json`, and the Python examples of the manual as `examples.toml`. The tests
check every folder tests/stored/release_*. A record is never made anew or edited.

The file imports nothing from the tests, so that it runs beside any version of the package.
"""

import contextlib
import inspect
import io
import json
import re
import shlex
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Literal, get_args, get_origin

import tomli_w
import torch
import typer
from ase.build import molecule
from ase.calculators.lj import LennardJones
from pydantic import BaseModel, ValidationError

import torchcav as tc
from torchcav.cli.main import app, main

TRAINING = Path(__file__).parents[1] / "stored" / "training_1"
REQUIRED = "required"
# The manual says that these come from functions, and that their constructors are internal.
INTERNAL_CONSTRUCTORS = {"Run", "Simulation", "Trajectories"}
# Internal attributes whose names the manual happens to use for something else.
CAVITY_INTERNALS = "axes blocks coupled_polarizations forces mode_index replicas table"
UNDOCUMENTED = {
    "sim": "start thermostat",
    "sim.cavity": CAVITY_INTERNALS,
    "sim.edges": "temperature",
    "sim.force_field": "fused",
    "sim.force_field.pairs": "atoms cell cutoff first forward large molecule precision weights",
    "sim.shard": "boxes of replicas split",
    "state": "of",
    "run.photon_energy()": "of",
    "run.photon_energy().window()[0]": "of",
    "run.field_intensity()": "of",
    "response": "bands mode_frequency",
    "trajectories": "split",
    "estimator": "observe",
    "tc.load_surface()": "domain element fused name output precision structure table",
    "tc.OnDipoles()": "axis",
    "tc.OnModes()": "axis",
    "tc.OnSpot()": "axis",
    "tc.Resonator()": CAVITY_INTERNALS,
}

LIQUID = {"molecules.count": 4, "molecules.density": "1.1 g/cm^3", "dynamics.device": "cpu"}
SMALL = LIQUID | {"cavity.coupling": 5e-4, "cavity.x.modes": 12, "cavity.x.boxes": 12}
SHORT = {"dynamics.equilibrate": "20 fs", "dynamics.duration": "60 fs", "dynamics.trajectories": 2}
WAVE = {"frequency": "2340 cm^-1", "peak": "10 fs", "fwhm": "5 fs"}
DRIVEN = {
    "cavity.lifetime": "1 ps",
    "cavity.weights": [1] * 12,
    "cavity.edges": {"width": "20 um", "lifetime": "50 fs"},
    "drives.spot": WAVE | {"on": "spot", "force": 1e-4, "centre": "60 um", "width": "12 um"},
    "drives.field": WAVE | {"on": "dipoles", "field": "3 V/nm"},
}
LABELS = (
    "--dipole-key mu --dipole-unit 'e*bohr' --energy-key e --energy-unit hartree "
    "--forces-key f --forces-unit hartree/bohr"
)
JSON_COMMANDS = {
    "check": "check run.toml --harmonic",
    "spectrum": "spectrum run",
    "energy": "energy run --window '0 fs,40 fs'",
    "transport": "transport run",
    "train": f"train {shlex.quote(str(TRAINING / 'recipe.toml'))} -o fit --set training.epochs=1",
    "evaluate": f"evaluate fit/model.safetensors {shlex.quote(str(TRAINING / 'frames.xyz'))} "
    + LABELS,
}


def describe(manual=None):
    """The interface, as sections of entries. It writes into the current folder.

    With the text of a `manual`, only the attributes that its code and backticks name are listed.
    """
    words = manual and set(re.findall(r"\w+", " ".join(re.findall(r"`+([^`]+)`+", manual))))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the sample systems are far too small to be accurate
        simulations = sample_simulations()
        run = tc.run("cavity1", "run", SMALL | SHORT | DRIVEN | {"output.atoms_every": "20 fs"})
        Path("run.toml").write_text(tomli_w.dumps(run.config), "utf-8")
        return {
            "names": public_names(),
            "attributes": attributes(sample_objects(simulations, run), words),
            "parameters": {
                name: [key for key, _ in sim.named_parameters()]
                for name, sim in simulations.items()
            },
            "commands": command_line(),
            "keys": file_keys(),
            "outputs": output_keys(simulations["driven"], run),
        }


def arguments(function):
    """The arguments as Python writes them, without `self` and annotations."""
    signature = inspect.signature(function)
    bare = [x.replace(annotation=x.empty) for x in signature.parameters.values()]
    found, kind = [], None
    for parameter in bare:
        if kind == parameter.POSITIONAL_ONLY != parameter.kind:
            found.append("/")
        if parameter.kind == parameter.KEYWORD_ONLY and (
            kind is None or kind < parameter.VAR_POSITIONAL
        ):
            found.append("*")
        found.append(re.sub(r" at 0x\w+", "", str(parameter)))
        kind = parameter.kind
    return found + ["/"] * (kind == inspect.Parameter.POSITIONAL_ONLY)


def public_names():
    """The arguments of each public function and class, the bases of errors, and the units."""
    found = {f"tc.units.{name}": getattr(tc.units, name) for name in tc.units.__all__}
    for name in tc.__all__:
        value = getattr(tc, name)
        if inspect.isclass(value) and issubclass(value, Exception):
            found[f"tc.{name}"] = {"bases": [base.__name__ for base in value.__mro__[1:-2]]}
        elif callable(value) and name not in INTERNAL_CONSTRUCTORS:
            found[f"tc.{name}"] = {"arguments": arguments(value)}
        else:
            found[f"tc.{name}"] = {}
    return found


def sample_simulations():
    """Simulations that between them have every kind of parameter."""
    functions = torch.ones(1, 2, 3, dtype=torch.float64)
    resonator = tc.Resonator(0.0106, 5e-4, [0.0106], functions, lifetime=2000.0)
    surfaces = {"molecules.dipole": "co2-dipole", "molecules.energy": "co2-energy"}
    return {
        "driven": tc.load("cavity1", SMALL | DRIVEN | {"kick.mode": 1, "kick.quanta": 1}),
        "water": tc.load("water", {"dynamics.device": "cpu"}),
        "resonator": tc.load("cavity1", LIQUID, cavity=resonator),
        "learned": tc.load("cavity1", SMALL | surfaces),
    }


def sample_objects(simulations, run):
    """An instance of each public class and each result class, by how a user comes to have it."""
    sim = simulations["driven"]
    state = sim.initial_state()
    bands = tc.vibrational_bands(sim, thermal=False)
    response = tc.linear_response(sim, bands)
    seen = tc.Trajectories.record(sim, state, 40 * tc.units.FEMTOSECOND)
    free = tc.Free("cavity.frequency", 0.0100, 0.0112)
    estimator = tc.Estimator(
        tc.load("cavity1", SMALL),
        [free],
        lambda x: x.spectrum(1).peak_position(2330, 2900),
        "linear-response",
    )
    progress = []
    tc.run("cavity1", "other", SMALL | SHORT, progress=progress.append)
    try:
        tc.load("cavity1", SMALL | {"dynamics.timestep": "10 fs"}).rollout(state, 200)
    except tc.BlowUpError as error:
        blow_up = error
    pulse = tc.Pulse(1e-4, 0.01)
    return {
        "sim": sim,
        "sim.cavity": sim.cavity,
        "sim.edges": sim.edges,
        "sim.force_field": sim.force_field,
        "sim.force_field.pairs": simulations["water"].force_field.pairs,
        "sim.force_field, learned": simulations["learned"].force_field,
        "sim.shard": sim.shard,
        "state": state,
        "run": run,
        "run.photon_q": run.photon_q,
        "run.photon_spectrum()": run.photon_spectrum(1),
        "run.dispersion()": run.dispersion(),
        "run.photon_energy()": run.photon_energy(1),
        "run.photon_energy().window()[0]": run.photon_energy(1).window(0, 0.04)[0],
        "run.field_intensity()": run.field_intensity(),
        "run.field_intensity().packet()": run.field_intensity().packet(),
        "bands": bands,
        "response": response,
        "response.polaritons()": response.polaritons(1),
        "response.spectrum()": response.spectrum(1),
        "response.spectrum().peaks()[0]": response.spectrum(1).peaks()[0],
        "trajectories": seen,
        "trajectories.spectrum()": seen.spectrum(1),
        "estimator": estimator,
        "estimator()": estimator(),
        "tc.optimize()": tc.optimize(estimator, iterations=1),
        "tc.check()": tc.check("cavity1", SMALL, thermal=False),
        "tc.load_surface()": tc.load_surface("co2-dipole", molecule("CO2")),
        "tc.BlowUpError()": blow_up,
        "tc.Calculator()": tc.Calculator(LennardJones, periodic=False),
        "tc.Drive()": tc.Drive(pulse, tc.OnModes([1])),
        "tc.Free()": free,
        "tc.OnDipoles()": tc.OnDipoles("z"),
        "tc.OnModes()": tc.OnModes([1]),
        "tc.OnSpot()": sim.drives["spot"].target,
        "tc.Progress()": progress[0],
        "tc.Pulse()": pulse,
        "tc.Resonator()": simulations["resonator"].cavity,
    }


def attributes(objects, words):
    """The public attributes of each object, with the arguments of those that are methods."""
    inherited = {*dir(torch.nn.Module()), *dir(()), *dir(Exception)}
    found = {}
    for label, instance in objects.items():
        own = {
            name
            for base in type(instance).__mro__
            if base.__module__.startswith("torchcav")
            for name in vars(base)
        }
        for name in dir(instance):
            if name.startswith("_") or name in inherited - own:
                continue
            if words and (name not in words or name in UNDOCUMENTED.get(label, "").split()):
                continue
            is_method = inspect.isroutine(inspect.getattr_static(instance, name, None))
            is_method &= callable(getattr(instance, name, None))  # not a cached property
            entry = {"arguments": arguments(getattr(instance, name))} if is_method else {}
            found[f"{label}: {name}"] = entry
    return found


def command_line():
    """Each flag and positional argument of each command, with its kind and default."""
    group = typer.main.get_command(app)
    found = {}
    for name, command in {"torchcav": group, **group.commands}.items():
        position = 0
        for parameter in command.params:
            entry = {
                "default": REQUIRED if parameter.required else repr(parameter.default),
                "repeats": parameter.multiple or parameter.nargs == -1,
            }
            if parameter.param_type_name == "argument":
                position += 1
                found[f"{name}: argument {position}"] = entry
            else:
                entry["takes_value"] = not parameter.is_flag
                found |= {f"{name}: {x}": entry for x in parameter.opts + parameter.secondary_opts}
    return found


def internal_class(name):
    """The class of this name in the package, in whichever module this version keeps it."""
    modules = [module for key, module in sys.modules.items() if key.startswith("torchcav.")]
    (found,) = {vars(module)[name] for module in modules if name in vars(module)}
    return found


def file_keys():
    """The keys of configs, force-field files, design files and recipes, and the shipped names."""
    import torchcav.design.design_file
    import torchcav.training.recipe  # noqa: F401

    package = Path(tc.__file__).parent
    models = package / "models" if (package / "models").is_dir() else package.parent / "models"
    water = (models / "water.toml").read_text("utf-8")
    schemas = {
        "config": internal_class("Config"),
        "force field": type(internal_class("ForceFieldFile").parse(water, "water")),
        "design file": internal_class("DesignFile"),
        "recipe": internal_class("Recipe"),
    }
    found = {
        f"{kind}: {key}": entry
        for kind, schema in schemas.items()
        for key, entry in schema_keys(schema)
    }
    found["design file: free.key"]["choices"] = free_keys(found)
    presets = sorted(path.stem for path in package.rglob("presets/*.toml"))
    shipped = sorted(path.stem for path in models.iterdir() if path.suffix != ".md")
    return found | {"presets": {"choices": presets}, "models": {"choices": shipped}}


def schema_keys(schema, prefix=""):
    for name, field in schema.model_fields.items():
        key = prefix + (field.alias or name)
        parts = list(annotation_parts(field.annotation))
        tables = [x for x in parts if inspect.isclass(x) and issubclass(x, BaseModel)]
        default = field.get_default(call_default_factory=True)
        if isinstance(default, BaseModel):
            default = {}  # the keys of the table have entries of their own
        entry = {"default": REQUIRED if field.is_required() else repr(default)}
        if choices := [x for part in parts if get_origin(part) is Literal for x in get_args(part)]:
            entry["choices"] = choices
        yield key, entry
        for table in tables:
            yield from schema_keys(table, f"{key}.")


def annotation_parts(annotation):
    yield annotation
    for part in get_args(annotation):
        yield from annotation_parts(part)


def free_keys(keys):
    """The keys of configs and force fields that a `[[free]]` table of a design file takes."""
    candidates = [key.split(": ")[1] for key in keys if key.startswith(("config", "force field"))]
    accepted = []
    for key in [*candidates, "charges"]:
        try:
            internal_class("FreeEntry").model_validate({"key": key})
        except ValidationError as error:  # a known key is refused only for its missing range
            if re.search("takes (bounds|factors)", str(error)):
                accepted.append(key)
    return accepted


def output_keys(sim, run):
    """The keys of what each command prints with `--json`, and of the dicts that Python returns."""
    state = sim.initial_state()
    outputs = {
        "sim.energies()": sim.energies(state),
        "sim.quantum_kinetic()": sim.quantum_kinetic(state),
        "run.energies": run.energies,
    }
    for name, line in JSON_COMMANDS.items():
        with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
            main([*shlex.split(line), "--json"])
        outputs[f"{name} --json"] = json.loads(printed.getvalue())
    return {f"{name}: {key}": {} for name, value in outputs.items() for key in nested_keys(value)}


def nested_keys(value, prefix=""):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield prefix + key
            yield from nested_keys(inner, f"{prefix}{key}.")
    elif isinstance(value, list):
        for inner in value:
            yield from nested_keys(inner, prefix)


def breaks(released, current):
    """A sentence for each way in which a program written for `released` could fail in `current`."""
    found = []
    for section, entries in released.items():
        for name, old in entries.items():
            if name not in current[section]:
                found.append(f"{name} is gone")
            elif not is_compatible(old, new := current[section][name]):
                found.append(f"{name} was {old} and is now {new}")
    for section in ("commands", "keys"):
        owners = {owner_of(name) for name in released[section]}
        found += [
            f"{name} is new and required"
            for name, entry in current[section].items()
            if entry.get("default") == REQUIRED
            and name not in released[section]
            and owner_of(name) in owners
        ]
    return found


def owner_of(name):
    """The command of a flag, or the table of a key."""
    kind, _, key = name.partition(": ")
    return kind, key.rpartition(".")[0]


def is_compatible(old, new):
    if isinstance(old, list):  # parameters, whose order the stored optimizers rely on
        return [name for name in new if name in old] == old
    if not isinstance(old, dict):
        return old == new
    rules = {
        "arguments": accepts_same_calls,
        "bases": lambda a, b: set(a) <= set(b),
        "choices": lambda a, b: set(a) <= set(b),
        "default": lambda a, b: a in (b, REQUIRED),
    }
    return all(
        key in new and rules.get(key, lambda a, b: a == b)(value, new[key])
        for key, value in old.items()
    )


def accepts_same_calls(old, new):
    """Whether each call that fits the `old` arguments means the same with the `new` ones."""
    old_order, old_keywords, old_defaults = parse_arguments(old)
    new_order, new_keywords, new_defaults = parse_arguments(new)
    return (
        new_order[: len(old_order)] == old_order
        and old_keywords <= new_keywords
        and all(old_defaults[name] in (new_defaults[name], REQUIRED) for name in old_defaults)
        and all(
            name in old_defaults or name.startswith("*") or default != REQUIRED
            for name, default in new_defaults.items()
        )
    )


def parse_arguments(arguments):
    """The names that go by position, in order; those that go by keyword; and all their defaults."""
    order, keywords, defaults = [], set(), {}
    by_position = True
    for argument in arguments:
        name, _, default = argument.partition("=")
        if name == "/":
            keywords.clear()
            continue
        if name != "*":
            defaults[name] = default or REQUIRED
            keywords.add(name)
            order += [name] * (by_position and not name.startswith("**"))
        by_position &= not name.startswith("*")
    return order, keywords, defaults


def record(checkout, folder):
    """Writes the record of the torchcav that is imported, whose manual is in `checkout`."""
    paths = [checkout / "README.md", *sorted((checkout / "docs").rglob("*.md"))]
    pages = {path.name: path.read_text("utf-8") for path in paths}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        interface = describe("\n".join(pages.values()))
    sections = [
        f'  "{section}": {{\n'
        + ",\n".join(f"    {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n  }"
        for section, entries in interface.items()
    ]
    examples = {
        name: blocks
        for name, text in pages.items()
        if (blocks := re.findall("```python\n(.*?)```", text, re.DOTALL))
    }
    folder.mkdir()
    (folder / "interface.json").write_text("{\n" + ",\n".join(sections) + "\n}\n", "utf-8")
    # Literal strings keep each example letter for letter.
    tables = [
        f"[[\"{name}\"]]\ncode = '''\n{code}'''\n"
        for name, blocks in examples.items()
        for code in blocks
    ]
    (folder / "examples.toml").write_text("\n".join(tables), "utf-8")


if __name__ == "__main__":
    record(*(Path(argument).resolve() for argument in sys.argv[1:]))
