"""The progress bar shows only to a person, and only in a long run."""

import io
import sys
import types

import pytest

from survey_ext._replication import progress
from tests.plain import sample


@pytest.mark.parametrize(
    ("place", "patience", "shown"),
    [("terminal", -1, True), ("notebook", -1, True), ("pipe", -1, False), ("terminal", float("inf"), False)],
)
def test_when_the_bar_shows(monkeypatch, place, patience, shown):
    import tqdm.auto  # noqa: F401  (settles on the text bar before a notebook is feigned)

    stream = io.StringIO()
    stream.isatty = lambda: place == "terminal"
    shell = types.SimpleNamespace(kernel=object()) if place == "notebook" else None
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(progress, "_PATIENCE", patience)
    sample().survey.design(cluster="psu").mean("y").se("bootstrap", replicates=600)
    assert ("/600" in stream.getvalue()) if shown else not stream.getvalue()
