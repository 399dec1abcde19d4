"""What editors, mypy and `help()` see of the package, and the examples in its docstrings."""

import doctest
import importlib.util
import inspect
import pydoc
import re
import runpy

import jedi
import numpy as np
import pytest
from helpers import ROOT, linear_dataset, python, quick_run
from test_docs import few_steps  # noqa: F401

import coil_tf
from coil_tf import training
from coil_tf.base.options import declared
from coil_tf.logs.options import ReadOptions
from coil_tf.runs.settings import Settings

SCRIPT = runpy.run_path(str(ROOT / "scripts" / "make_reference.py"))
PUBLIC = {name: getattr(coil_tf, name) for name in coil_tf.__all__ if name != "__version__"}
MEMBERS = {
    f"{name}.{member}": getattr(PUBLIC[name], member) for name, own in SCRIPT["MEMBERS"].items() for member in own
}
OPTIONS = {
    "train": declared(Settings) | declared(ReadOptions),
    "convert": declared(ReadOptions),
    "load_dataset": declared(ReadOptions),
}


def test_the_stub_is_up_to_date():
    assert SCRIPT["STUB"].read_text(encoding="utf-8") == SCRIPT["stub"](), "run scripts/make_reference.py"


@pytest.mark.parametrize("name", OPTIONS)
def test_help_shows_every_option_with_its_meaning(name):
    shown = " ".join(pydoc.plain(pydoc.render_doc(PUBLIC[name])).split())
    assert {*OPTIONS[name], "config"} <= set(inspect.signature(PUBLIC[name]).parameters)
    assert all(f"{option}: {' '.join(own.help.split())}" in shown for option, own in OPTIONS[name].items())


def test_an_editor_completes_an_option():
    script = jedi.Script("import coil_tf\ncoil_tf.train(stage_st", project=jedi.Project(ROOT))
    assert [completion.name for completion in script.complete()] == ["stage_steps="]


def test_a_mistyped_option_still_gets_its_hint():
    with pytest.raises(coil_tf.CoilError, match="did you mean 'alpha'"):
        coil_tf.train("demo", alpah=0.9)


@pytest.mark.parametrize("name", PUBLIC | MEMBERS)
def test_a_docstring_names_every_argument_and_has_an_example(name):
    thing = (PUBLIC | MEMBERS)[name]
    text = inspect.getdoc(thing)
    assert name in MEMBERS or ">>>" in text
    if inspect.isroutine(thing) and callable(thing):
        arguments = set(inspect.signature(thing).parameters) - {"self"}
        assert arguments <= set(re.findall(r"(?m)^    \**(\w+): ", text))
        assert name in MEMBERS or "\nRaises:\n" in text


@pytest.mark.usefixtures("few_steps")
def test_the_examples_run(monkeypatch):
    """`train`'s comes first, since it makes the run that the others load."""
    runner, report = doctest.DocTestRunner(verbose=False), []
    for name, thing in ({"train": coil_tf.train} | PUBLIC | MEMBERS).items():
        if name == "to_tf_agents":
            continue
        example = doctest.DocTestParser().get_doctest(
            inspect.getdoc(thing), {"coil_tf": coil_tf, "np": np}, name, None, 0
        )
        runner.run(example, out=report.append)
        monkeypatch.setattr(training, "_conclude", lambda run, *_: run)  # later runs need no export and no report
    assert not runner.failures, "".join(report)
    assert runner.tries > len(PUBLIC)


@pytest.mark.skipif(not importlib.util.find_spec("tf_agents"), reason="TF-Agents is not installed")
def test_the_example_of_tf_agents_runs():
    """In a process of its own, since importing TF-Agents changes TensorFlow."""
    quick_run(linear_dataset(low=[-1] * 3, high=[1] * 3), "runs/quick", method="bc", steps=1)
    code = "import coil_tf, doctest; doctest.run_docstring_examples(coil_tf.to_tf_agents, globals(), verbose=True)"
    assert python(code).stdout.endswith("ok\n")
