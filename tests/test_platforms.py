"""What can be shown of Windows and Colab on Linux."""

import os
import re
import runpy
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import pytest
from click.utils import _expand_args
from helpers import ROOT
from packaging.requirements import Requirement

import coil_tf
from coil_tf.base import machine, shell
from coil_tf.base.backend import tf
from coil_tf.base.tensorflow_paths import folder_to_write, path_to_read
from coil_tf.deploy.saved_model import serving_commands
from coil_tf.runs.run import resume_command
from coil_tf_cli.windows import with_patterns_kept

SOURCES = [*(ROOT / "coil_tf").rglob("*.py"), *(ROOT / "cli").glob("*.py")]
# Of `pip-freeze.txt` in googlecolab/backend-info, with Python 3.13: every package that we name.
COLAB = {
    "click": "8.5.0", "filelock": "4.2.4", "google-crc32c": "1.9.0", "gymnasium": "1.4.0", "h5py": "3.14.0",
    "imageio-ffmpeg": "0.6.0", "matplotlib": "3.10.0", "numpy": "2.1.3", "pillow": "11.3.0", "platformdirs": "4.13.6",
    "psutil": "5.9.5", "pyarrow": "23.0.1", "rich": "13.9.4", "setuptools": "80.10.2", "tensorboard": "2.21.0",
    "tensorflow": "2.21.0", "tensorflow-probability": "0.25.0", "tf-keras": "2.21.0", "threadpoolctl": "3.7.0",
    "umap-learn": "0.5.12",
}  # fmt: skip


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(shell, "on_windows", lambda: True)


@pytest.mark.parametrize("word, typed", [
    (r"runs\plant-1", r"runs\plant-1"),
    (r"C:\My Runs\a", r'"C:\My Runs\a"'),
    ("C:\\My Runs\\", r'"C:\My Runs\\"'),
    ("R&D", '"R&D"'),
    ("Valve [%],Boost", '"Valve [%],Boost"'),
    ("", '""'),
    (r'a\"b', r'"a\\\"b"'),
    ('pipe 2" & up', r'"pipe 2\" ^& up"'),
])  # fmt: skip
def test_words_are_quoted_for_cmd(windows, word, typed):
    assert shell.command_line(word) == typed


def test_the_commands_that_we_print_can_be_pasted_into_cmd(windows, pendulum_run):
    assert resume_command(Path(r"runs\my run")) == r'coil-tf train --resume --out "runs\my run"'
    serve, ask = serving_commands(pendulum_run.actor, Path("my models/1"))
    assert ' "--model_base_path=' in serve and ask.startswith(r'curl -d "{\"instances\": [[')


def test_a_pattern_for_columns_is_not_taken_for_files():
    for name in ("temp1.csv", "temp2.csv"):
        Path(name).touch()
    words = _expand_args(with_patterns_kept(["train", "--observation", "temp*", "--pictures", "*1.csv"]))
    assert words == ["train", "--observation=temp*", "--pictures", "temp1.csv"]


@pytest.mark.parametrize("pattern", [
    r"import (fcntl|resource|pwd|grp|termios|pty)\b|signal\.SIG(?!INT|TERM|_DFL)|preexec_fn|NamedTemporaryFile",
    r"os\.(fork|killpg|setsid|getuid|pread|pwrite|sysconf|uname|symlink|mkfifo|nice)\b|/dev/null|\"/tmp|%-[dmH]\b",
    r"shlex\.(join|quote)|[\"'].* --[a-z-]+ '[^']+'",
], ids=["modules and signals", "calls and paths", "single quotes"])  # fmt: skip
def test_the_package_has_nothing_that_only_posix_has(pattern):
    texts = {file: re.sub(r'(?s)""".*?"""', "", file.read_text("utf-8")) for file in SOURCES}
    del texts[ROOT / "coil_tf" / "base" / "shell.py"]
    assert {name: found[0] for name, text in texts.items() if (found := re.search(pattern, text))} == {}


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
def test_scripts_run_trusts_a_fresh_stamp_and_installs_again_after_a_stale_one():
    Path("venv/bin").mkdir(parents=True)
    for name, body in (("pip", 'echo pip "$@"'), ("pytest", 'echo "$1"; exit 3')):
        Path("venv/bin", name).write_text(f"#!/bin/sh\n{body}\n")
        Path("venv/bin", name).chmod(0o755)
    Path("venv/installed[test]").touch()
    os.utime("venv/installed[test]", (0, 0))
    variables = os.environ | {"COIL_TF_VENV": os.path.abspath("venv"), "PYTHON": sys.executable}
    for installing in (f"pip install --quiet --editable {ROOT.resolve()}[test]\n", ""):
        done = subprocess.run([ROOT / "scripts/run", "pytest", "a b"], env=variables, capture_output=True, text=True)
        assert (done.returncode, done.stdout) == (3, f"{installing}a b\n")


def test_scripts_run_on_windows_uses_scripts_and_waits_for_the_command(monkeypatch):
    main, calls = runpy.run_path(str(ROOT / "scripts" / "run.py"))["main"], []
    main.__globals__["WINDOWS"] = True
    programs = Path("venv/Scripts").absolute()
    programs.mkdir(parents=True)
    (programs / "coil-tf").touch(0o755)
    monkeypatch.setattr(os, "environ", {"COIL_TF_VENV": "venv"})
    monkeypatch.setattr(os, "execv", None)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(subprocess, "run", lambda words, **_: calls.append(words) or SimpleNamespace(returncode=3))
    assert main(["coil-tf", "train"]) == 3
    assert [words[0] for words in calls] == [sys.executable, str(programs / "pip.exe"), str(programs / "coil-tf")]


def test_colab_keeps_every_package_that_it_has(monkeypatch):
    declared = {}
    monkeypatch.setattr("setuptools.setup", declared.update)
    runpy.run_path(str(ROOT / "setup.py"))
    extras = [lines for name, lines in declared["extras_require"].items() if name not in ("test", "lint")]
    listed = [Requirement(line) for lines in (declared["install_requires"], *extras) for line in lines]
    on_windows = [each for each in listed if each.marker and "win32" in str(each.marker)]
    assert [str(each.specifier) for each in on_windows if each.name == "pyarrow"] == [">=24"]
    wanted = {each.name: each for each in listed if each not in on_windows}
    assert [name for name in COLAB.keys() & wanted.keys() if COLAB[name] not in wanted[name].specifier] == []
    kernels = {"6.6.105+": False, "6.8.0-45-generic": True, "6.12.43+deb13-amd64": True, "24.1.0": True, "11": True}
    assert {name: wanted["pygame-ce"].marker.evaluate({"platform_release": name}) for name in kernels} == kernels


def test_a_tilde_that_no_shell_expanded_is_the_home_folder(pendulum_run, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setattr("coil_tf.reports.page._page", lambda runs: "")
    monkeypatch.setattr("coil_tf.experiments.sweep.run_cells", lambda *_: [])
    dataset = coil_tf.collect("Pendulum-v1", steps=1, policy=pendulum_run, out="~/rolled")
    coil_tf.report(pendulum_run, out="~/page.html")
    coil_tf.sweep(dataset, out="~/sweep")
    dataset.save("~/saved")
    coil_tf.convert("demo", out="~/converted")
    assert all((tmp_path / name).exists() for name in ("rolled", "page.html", "sweep", "saved", "converted"))
    with pytest.raises(coil_tf.CoilError, match="holds a collection"):  # whose policy a run would replace
        coil_tf.train(dataset, out="~/rolled")


@pytest.mark.parametrize("path, opened", [
    (r"\\server\share\Müller\steps.tfrecord", r"\\?\UNC\server\share\Müller\steps.tfrecord"),
    (r"\\?\C:\data\steps.tfrecord", r"\\?\C:\data\steps.tfrecord"),
    (r"C:\Müller\steps.tfrecord", r"C:\Müller\steps.tfrecord"),
])  # fmt: skip
def test_tensorflow_reads_a_network_path_in_its_extended_form(windows, path, opened):
    assert path_to_read(PureWindowsPath(path)) == opened


def test_tensorflow_writes_in_ascii_even_where_the_users_name_is_not(windows, tmp_path, monkeypatch):
    for folder in ("Müller", "public"):
        Path(folder).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "Müller"))
    for name in ("PUBLIC", "PROGRAMDATA"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(coil_tf.CoilError, match="set TMP"), folder_to_write(Path("Kühlhaus")):
        pass
    monkeypatch.setenv("PUBLIC", str(tmp_path / "public"))
    with folder_to_write(Path("Kühlhaus")) as folder:
        (folder / "model").write_text("weights")
    assert folder.parent == tmp_path / "public" and not folder.exists()
    assert Path("Kühlhaus/model").read_text() == "weights"
    with folder_to_write(Path("plain")) as folder:
        assert folder == Path("plain")


def test_on_windows_a_model_is_exported_to_a_folder_that_tensorflow_cannot_name(windows, pendulum_run, monkeypatch):
    save, folders = tf.saved_model.save, []

    def watched(module, folder, *rest, **options):
        folders.append(os.path.abspath(folder))
        save(module, folder, *rest, **options)

    monkeypatch.setattr(tf.saved_model, "save", watched)
    version = coil_tf.export(pendulum_run, "savedmodel", "Kühlhaus")
    assert folders and all(folder.isascii() for folder in folders)
    answer = tf.saved_model.load(str(version)).signatures["serving_default"](tf.constant([[1.0, 0, 0]]))
    assert answer["action"].numpy() == pytest.approx(pendulum_run.actor([[1, 0, 0]]), abs=1e-4)


@pytest.mark.parametrize("system, words", [("linux", "and-cuda"), ("win32", "WSL2"), ("darwin", "run on Linux")])
def test_the_advice_on_gpus_suits_the_system(monkeypatch, system, words):
    monkeypatch.setattr(machine, "sys", SimpleNamespace(platform=system))
    assert words in machine.how_to_get_a_gpu()
