"""The manual's examples are run as they stand, a page at a time, but with few gradient steps.

Blocks marked `sh`, `python`, `csv` and `toml` take part, and find small stand-ins for the logs that they name.
`console` and `py` mark what needs a network or a server, and are only parsed.
"""

import dataclasses
import gc
import os
import re
import runpy
import shlex
from pathlib import Path

import click
import pytest
from helpers import ROOT, linear_arrays, use_hyperparameters, write_hdf5
from robots import TEXTS, two_bins, write_lerobot

from coil_tf.experiments import collector, sweep
from coil_tf.experiments.cells import run_cell
from coil_tf.logs import catalogue
from coil_tf.methods import applicable, method_for
from coil_tf_cli.main import group

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
D4RL_SHAPES = {"hopper": (11, 3), "antmaze": (29, 8)}  # the sizes of an observation and an action
# Appended to a command, where they win over its own.
FEWER = {
    "collect": ["--steps", "200"],
    "sweep": ["--seeds", "1", "--episodes", "1"],
    "study": ["--seeds", "1"],
    "--method iql": ["--steps", "2"],
    "--preset": ["--pretrain-steps", "0", "--stage-steps", "1"],
}
TINY_RUN = {"steps": 2, "stage_steps": 1, "max_stages": 2, "hidden": [4], "advantage": False, "twin": False}


def blocks(page):
    return re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def commands(text):
    lines = (shlex.split(line.removeprefix("$ "), comments=True) for line in text.splitlines() if "coil-tf " in line)
    return [words[words.index("coil-tf") + 1 :] for words in lines if "coil-tf" in words]


def fewer_steps(name, words):
    typed = " ".join(words) if name == "train" else ""
    return [flag for key, flags in FEWER.items() if key == name or (key[0] == "-" and key in typed) for flag in flags]


def write_d4rl_files(text):
    folder = Path(os.environ["D4RL_DATASET_DIR"])
    folder.mkdir(exist_ok=True)
    for word in text.split():
        if (shape := D4RL_SHAPES.get(word.split("-")[0])) and (entry := catalogue.find(word)):
            arrays = linear_arrays(observation_size=shape[0], low=[-1] * shape[1], high=[1] * shape[1])
            write_hdf5(folder / entry.file_name, **arrays)


def run_here(cells, out, _):
    """Run a sweep's cells in this process: a worker would import TensorFlow again."""
    for cell in cells:
        tiny = {name: value for name, value in TINY_RUN.items() if name in applicable(method_for(cell.options))}
        run_cell(dataclasses.replace(cell, options=cell.options | tiny, episodes=1), cell.folder(out))
        yield cell, None


@pytest.fixture
def few_steps(monkeypatch):
    sizes = {"step_range": (50, 50), "slow_step_range": (50, 50), "stage_steps": 4, "most_stages": 10, "width": 8}
    use_hyperparameters(monkeypatch, **sizes, twin_steps=10, optimising_steps=2)
    monkeypatch.setattr(collector, "WARM_UP_STEPS", 190)
    monkeypatch.setattr(sweep, "run_locally", run_here)
    monkeypatch.setattr(gc, "collect", lambda *_: 0)  # after each cell, it takes as long as the cell


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run(cli, page, few_steps):
    namespace = {}
    for language, file_name, text in blocks(page):
        assert language in ("sh", "python", "py", "csv", "toml", "console", "text", "bibtex")
        if language == "sh":
            write_d4rl_files(text)
        if "my-lerobot-folder" in text and language == "sh":
            write_lerobot(Path("my-lerobot-folder"), two_bins(), TEXTS)
        if file_name:
            Path(file_name).parent.mkdir(parents=True, exist_ok=True)
            Path(file_name).write_text(text)
        elif language == "python":
            exec(text, namespace)
        elif language == "py":
            compile(text, page.name, "exec")
        for name, *words in commands(text) if language in ("sh", "console") else ():
            if language == "sh":
                cli(name, *words, *fewer_steps(name, words))
            else:
                group.commands[name].make_context(name, words, click.Context(group))


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{file}#{anchor}"


def test_the_reference_is_up_to_date():
    script = runpy.run_path(str(ROOT / "scripts" / "make_reference.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"](), "run scripts/make_reference.py"
