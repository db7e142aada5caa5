import shutil

import pytest

import torchcav as tc
from tests.support.helpers import SHORT, SMALL, merged
from torchcav.molecules.bonded import BONDED_FORMS


@pytest.fixture(scope="session")
def demo_folder(tmp_path_factory):
    """A small finished run of cavity1 with 12 modes, in place of the one from `make demo`."""
    folder = tmp_path_factory.mktemp("demo")
    changes = {"cavity.x.modes": 12, "cavity.x.boxes": 12, "dynamics.equilibrate": "600 fs"}
    tc.run("cavity1", folder, merged(SMALL, SHORT, changes))
    return folder


@pytest.fixture
def run_examples(demo_folder, tmp_path, monkeypatch):
    """Executes examples in one namespace, in a folder that holds only the run `out/demo`."""
    shutil.copytree(demo_folder, tmp_path / "out" / "demo")
    monkeypatch.chdir(tmp_path)
    built_in_forms = dict(BONDED_FORMS)

    def run(examples, **names):
        names["__name__"] = "example"
        for example in examples:
            exec(example, names)

    yield run
    BONDED_FORMS.clear()  # an example may have registered a form of its own
    BONDED_FORMS.update(built_in_forms)
