import dataclasses
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest

import coil_tf
from coil_tf import hyperparameters
from coil_tf.engine.planning import plan
from coil_tf.methods import method_for
from coil_tf.recipe.method import with_recipe
from coil_tf.training import fit

ROOT = Path(__file__).parents[1]
SAMPLES = ROOT.parent / "shared" / "samples"
COIL_TF = [sys.executable, "-m", "coil_tf_cli"]
# The curriculum and a little fine-tuning. The other candidates of the default recipe take seconds even on a tiny log.
QUICK = {"recipe": "curriculum", "stage_steps": 10, "pretrain_steps": 0, "finish_steps": 100}
QUICK_FLAGS = ["--recipe", "curriculum", "--stage-steps", "5", "--finish-steps", "20", "--max-stages", "3"]

needs_samples = pytest.mark.skipif(
    not SAMPLES.is_dir(), reason="other people's sample files are not beside the checkout"
)


def linear_arrays(episodes=12, length=30, observation_size=4, low=(-1, -1), high=(1, 1), offset=0.0, seed=0):
    """Actions that are linear in the observation and span their bounds; rewards that differ by episode."""
    random, low, high = np.random.default_rng(seed), np.array(low), np.array(high)
    unit = random.uniform(-1, 1, (episodes * length, observation_size))
    return {
        "observations": unit + offset,
        "actions": low + (high - low) * (unit[:, : len(low)] + 1) / 2,
        "rewards": np.repeat(random.normal(size=episodes), length),
        "terminals": np.zeros(len(unit), bool),
        "timeouts": np.arange(len(unit)) % length == length - 1,
    }


def linear_dataset(env=None, **shape):
    return coil_tf.Dataset.from_arrays(**linear_arrays(**shape), env=env)


def _heat(act, episodes, random):
    """A heater warms a radiator, which warms a room. The weather shows only from the fourth step."""
    weather, (room, radiator) = random.uniform(0.2, 1, episodes), random.normal(0, 0.2, (2, episodes))
    steps = []
    for step in range(40):
        seen = np.column_stack([room, radiator, weather if step > 2 else np.full(episodes, 0.6)])
        action = np.clip(act(seen), -1, 1)
        steps.append((seen, action, -np.square(room) - seen[:, 2]))
        room, radiator = room + 0.2 * (radiator - seen[:, 2] - 0.5 * room), radiator + 0.5 * (action - radiator)
    return [np.concatenate(np.swapaxes(column, 0, 1)) for column in zip(*steps, strict=True)]


def heated_rooms(episodes=120, gains=None):
    """An operator with a gain of 1 makes up for the weather. Most of the cost is still the weather's."""
    random, gains = np.random.default_rng(0), np.ones(episodes) if gains is None else gains

    def act(seen):
        return (0.6 + 0.4 * gains) * seen[:, 2] - gains * seen[:, 0] + random.normal(0, 0.1, len(gains))

    return coil_tf.Dataset.from_arrays(*_heat(act, len(gains), random), episode_length=40)


def room_return(actor):
    return _heat(lambda seen: actor(seen)[:, 0], 2000, np.random.default_rng(1))[2].sum() / 2000


def write_hdf5(path, **columns):
    with h5py.File(path, "w") as file:
        for name, column in columns.items():
            file[name] = column
    return path


def quick_run(dataset, out=None, **options):
    """Training alone, in a few steps."""
    defaults = QUICK if options.get("method", "coil") == "coil" else {}
    return coil_tf.Run(fit(dataset, defaults | options, out or tempfile.mkdtemp(dir=".")))


def plan_of(dataset, **options):
    return plan(dataset, with_recipe(method_for(options)))


def ranking_of(dataset, **options):
    return plan_of(dataset, **options).method.recipe.ranking


def use_hyperparameters(monkeypatch, **changes):
    monkeypatch.setattr(hyperparameters, "DEFAULT", dataclasses.replace(hyperparameters.DEFAULT, **changes))


def contents(dataset):
    """Everything that training sees of a dataset, as plain lists."""
    episodes = [dataset.episode(index) for index in range(len(dataset))]
    return [[np.asarray(e[name]).tolist() for name in ("observations", "actions", "rewards")] for e in episodes]


def same_weights(first, second):
    return all(np.array_equal(a, b) for a, b in zip(first.actor.weights, second.actor.weights, strict=True))


def python(code, *arguments, **options):
    done = subprocess.run([sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done
