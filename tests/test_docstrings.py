"""Every public name and method has a docstring with its arguments, and an example that runs."""

import doctest
import inspect
from functools import cached_property

import pytest

from tests.released import parameters_of, public_members, public_names


def documented():
    """Each public class and function, and each method and property under the class that defines it."""
    found = {}
    for name, value in public_names().items():
        found[name] = value
        for member in public_members(value) if inspect.isclass(value) else ():
            definition = vars(value).get(member)
            if inspect.isfunction(definition) or isinstance(definition, classmethod | property | cached_property):
                found[f"{name}.{member}"] = getattr(value, member)
    return found


DOCUMENTED = documented()


def docstring_of(value):
    """Its own, never an inherited one. That of a class goes on with its constructor's, as in `help`."""
    parts = [value]
    if inspect.isclass(value) and "__init__" in vars(value):
        parts.append(value.__init__)
    return "\n\n".join(inspect.cleandoc(part.__doc__ or "") for part in parts)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_it_lists_its_arguments_and_has_an_example_that_runs(name, tmp_path, monkeypatch):
    value = DOCUMENTED[name]
    docstring = docstring_of(value)
    if callable(value) and any(each["name"] != "self" for each in parameters_of(value)):
        assert "Args:" in docstring
    example = doctest.DocTestParser().get_doctest(docstring, {}, name, None, None)
    assert example.examples, "there is no example"
    monkeypatch.chdir(tmp_path)
    report = []
    assert not doctest.DocTestRunner(verbose=False).run(example, out=report.append).failed, "".join(report)
