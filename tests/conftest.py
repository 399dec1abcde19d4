import dataclasses
import gc
import json
import os

import hypothesis
import pytest
from helpers import QUICK, linear_dataset, quick_run, use_hyperparameters

from coil_tf_cli.main import run

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


def pytest_configure():
    gc.set_threshold(50_000)  # tracing a graph makes many objects and little garbage
    for name in ("OPENBLAS_NUM_THREADS", "TF_NUM_INTEROP_THREADS"):
        os.environ.setdefault(name, "1")  # each worker has a core's worth of tests already


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test has its own home and working folder, and no test can reach a real download address."""
    for name in ("COIL_TF_HOME", "D4RL_DATASET_DIR", "MINARI_DATASETS_PATH"):
        monkeypatch.setenv(name, str(tmp_path / name.lower()))
    monkeypatch.setenv("COIL_TF_D4RL_MIRROR", (tmp_path / "no-mirror").as_uri())
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def small_default_recipe(request, monkeypatch):
    """Under the mark `in_full`, `quick_run` takes the default recipe, whose every phase runs with few steps."""
    if request.node.get_closest_marker("in_full"):
        use_hyperparameters(monkeypatch, step_range=(750, 750), twin_steps=1000, optimising_steps=100, width=32)
        monkeypatch.setitem(QUICK, "recipe", "default")


@dataclasses.dataclass
class Outcome:
    status: int
    out: str
    err: str


class CommandLine:
    def __init__(self, capture):
        self.capture = capture

    def outcome(self, *words):
        self.capture.readouterr()
        return Outcome(run([str(word) for word in words]), *self.capture.readouterr())

    def __call__(self, *words):
        outcome = self.outcome(*words)
        assert outcome.status == 0, outcome.err
        return outcome

    def json(self, *words):
        return json.loads(self(*words, "--json").out)

    def refuses(self, *words):
        """The one line that a refused command ends with."""
        outcome = self.outcome(*words)
        assert outcome.status != 0 and "Traceback" not in outcome.err
        message = outcome.err.splitlines()[-1]
        assert message.startswith("Error: ")
        return message


@pytest.fixture
def cli(capsys):
    return CommandLine(capsys)


@pytest.fixture(scope="session")
def pendulum_run(tmp_path_factory):
    """A run on made-up data of Pendulum's shape."""
    dataset = linear_dataset(observation_size=3, low=[-2], high=[2], env="Pendulum-v1")
    return quick_run(dataset, tmp_path_factory.mktemp("pendulum") / "run", recipe="default")
