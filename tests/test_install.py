"""The package as a process meets it."""

import dataclasses
import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from helpers import COIL_TF, QUICK_FLAGS, ROOT, linear_arrays, python, write_hdf5

import coil_tf

MAIN = "import sys; from coil_tf_cli.main import run\n"


def test_help_inspect_a_typo_and_acting_need_no_tensorflow(pendulum_run):
    statuses = {"--help": 0, "train --help": 0, "inspect demo": 0, "train --alpa 1": 2, "train --n 0": 1}
    code = f"assert all(run(words.split()) == status for words, status in {statuses}.items())"
    acting = "import coil_tf; coil_tf.load_policy(sys.argv[1])([0, 0, 0])"
    python(f"{MAIN}{code}\n{acting}\nassert not {{'tensorflow', 'keras'}} & set(sys.modules)", pendulum_run.path)


def test_train_alone_learns_to_hop_and_prints_no_cpp_lines():
    variables = {name: value for name, value in os.environ.items() if not name.startswith("TF_")}
    done = subprocess.run([*COIL_TF, "train"], capture_output=True, text=True, env=variables)
    assert done.returncode == 0 and "bundled dataset, demo" in done.stderr
    assert not re.search(r"WARNING|Warning|\.cc:\d+|oneDNN", done.stderr + done.stdout)
    run = coil_tf.load_run()
    assert run.evaluation["mean_return"] > 2 * run.data["mean_return"]
    assert coil_tf.load_dataset("demo").source["file"] == "demo.hdf5"


@pytest.mark.parametrize("legacy", [None, "1"])
def test_it_works_with_either_keras_without_simulators_and_leaves_the_users_variables(legacy):
    write_hdf5("hopper_medium-v2.hdf5", **linear_arrays(observation_size=11, low=[-1] * 3, high=[1] * 3))
    code = f"""{MAIN}
import os
sys.modules.update(dict.fromkeys(["mujoco", "mujoco_py", "gym", "d4rl"]))
assert run(["convert", "d4rl", "hopper_medium-v2.hdf5"]) == run(["train", *{QUICK_FLAGS}]) == 0
assert run(["evaluate"]) == 1
import coil_tf, numpy
assert coil_tf.load_run().policy(numpy.zeros((2, 11), "f")).sample().shape == (2, 3)
assert (os.environ.get("TF_USE_LEGACY_KERAS"), os.environ["TF_ENABLE_ONEDNN_OPTS"]) == ({legacy!r}, "0")
"""
    variables = os.environ | {"TF_ENABLE_ONEDNN_OPTS": "0"} | ({"TF_USE_LEGACY_KERAS": legacy} if legacy else {})
    assert 'pip install "gymnasium[mujoco]"' in python(code, env=variables).stderr.splitlines()[-1]


@pytest.mark.parametrize("module, words, extra", [
    ("onnx", ["export", "--format", "onnx"], "onnx"),
    ("ai_edge_litert.interpreter", ["export", "--format", "tflite"], "tflite"),
])  # fmt: skip
def test_a_missing_extra_comes_with_its_pip_command(cli, pendulum_run, monkeypatch, module, words, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f'pip install "coil-tf[{extra}]"' in cli.refuses(*words, pendulum_run.path)


def test_requirements_bring_what_tfp_needs_and_cap_nothing_shared():
    core = [line.partition(";")[0] for line in importlib.metadata.requires("coil-tf") if "extra ==" not in line]
    assert {"tf-keras", "setuptools"} <= {re.match(r"[\w-]+", line)[0] for line in core}
    assert [re.match(r"[\w-]+", line)[0] for line in core if "<" in line or "==" in line] == ["mujoco"]


def has_a_docstring(name, thing):
    """A dataclass or a named tuple that has none is given its signature as one."""
    return bool(thing.__doc__) and not thing.__doc__.startswith(f"{name}(")


def test_every_public_name_exists_and_is_documented():
    assert not has_a_docstring("Bare", dataclasses.make_dataclass("Bare", ["field"]))
    assert [name for name in coil_tf.__all__ if not has_a_docstring(name, getattr(coil_tf, name))] == []


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_wheel_from_a_git_url_has_every_file_of_the_package_and_any_new_one():
    """`.ci/floors` runs the main job from such a wheel."""
    for name in ("coil_tf", "cli"):
        shutil.copytree(ROOT / name, Path("source", name), ignore=shutil.ignore_patterns("__pycache__", ".*"))
    for name in ("setup.py", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, "source")
    for new in map(Path, ("source/coil_tf/new/deeper/table.json", "source/cli/new/command.py")):
        new.parent.mkdir(parents=True)
        new.touch()
    files = {path.relative_to("source").as_posix() for path in Path("source").glob("*/**/*") if path.is_file()}
    identity = ["-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"]
    for words in (["init"], ["add", "."], [*identity, "commit", "--message", "source"]):
        subprocess.run(["git", "-C", "source", *words], check=True, capture_output=True)
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", *offline, f"git+{Path('source').resolve().as_uri()}"], check=True
    )
    with zipfile.ZipFile(*Path().glob("*.whl")) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info/" not in name}
    assert packed == {re.sub("^cli/", "coil_tf_cli/", name) for name in files}
