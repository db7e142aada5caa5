"""Public docstrings describe every argument, and their examples run."""

import inspect
import re
import textwrap

import pytest
import torch

import torchcav as tc
from tests.support.interface import INTERNAL_CONSTRUCTORS
from tests.support.manual import code_blocks
from tests.support.torch_models import marks_of

PUBLIC = {name: getattr(tc, name) for name in tc.__all__ if callable(getattr(tc, name))}


def docstring(value):
    """That of a function. For a class, its own followed by that of its `__init__`."""
    texts = [value.__doc__]
    if inspect.isclass(value) and "__init__" in vars(value):
        texts.append(value.__init__.__doc__)
    return "\n\n".join(inspect.cleandoc(text) for text in texts if text)


def examples(value):
    return [textwrap.dedent(block) for block in code_blocks(docstring(value), "python")]


def with_methods():
    """Each public function and class, and each public method or property of those classes."""
    for name, value in PUBLIC.items():
        yield name, value
        if inspect.isclass(value):
            for key in vars(value):
                member = getattr(value, key)
                is_code = inspect.isroutine(member) or isinstance(member, property)
                if is_code and not key.startswith("_"):
                    yield f"{name}.{key}", member


def argument_names(name, value):
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    if is_error or name in INTERNAL_CONSTRUCTORS:  # users never construct these
        return set()
    if inspect.isclass(value) and value.__init__ is torch.nn.Module.__init__:  # it takes none
        return set()
    return set(inspect.signature(value).parameters)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_has_every_argument_and_an_example(name):
    text = docstring(PUBLIC[name])
    sections = re.findall(r"(?m)^(?:Args|Attributes):\n((?:(?: .*)?\n?)*)", text)
    described = set(re.findall(r"(?m)^    \**(\w+)(?: \(.*?\))?:", "".join(sections)))
    assert argument_names(name, PUBLIC[name]) - described == set()
    assert re.search(r"(?m)^Examples?:$", text) and examples(PUBLIC[name])


@pytest.mark.parametrize(
    "value",
    [
        pytest.param(value, id=name, marks=marks_of(examples(value), otherwise=[pytest.mark.slow]))
        for name, value in with_methods()
        if examples(value)
    ],
)
def test_the_example_runs(value, run_examples):
    run_examples(examples(value), tc=tc, torch=torch)
