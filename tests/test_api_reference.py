"""docs/api.md lists exactly what is public, with the real signatures."""

import inspect
import re
from pathlib import Path

import pytest

import survey_ext

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
SECTIONS = {part.split("\n")[0]: set(re.findall(r"^\| `(.*?)` \|", part, re.M)) for part in PAGE.split("\n## ")[1:]}
PUBLIC = {name: getattr(survey_ext, name) for name in survey_ext.__all__}


def spelled(name, member):
    if not callable(member):
        return name
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(member).parameters.values()]
    return name + str(inspect.Signature([p for p in parameters if p.name != "self"]))


def test_functions():
    assert SECTIONS["The package"] == {spelled(n, f) for n, f in PUBLIC.items() if inspect.isfunction(f)}


@pytest.mark.parametrize("name", [n for n, c in PUBLIC.items() if inspect.isclass(c) and not issubclass(c, Exception)])
def test_classes(name):
    inherited = {} if name == "Estimate" else dict(inspect.getmembers(survey_ext.Estimate))
    members = [(n, m) for n, m in inspect.getmembers(PUBLIC[name]) if n[0] != "_" and inherited.get(n) is not m]
    assert SECTIONS[name] == {spelled(*member) for member in members}
