from types import SimpleNamespace

import numpy as np
import pytest
from helpers import linear_arrays, linear_dataset, plan_of, quick_run, same_weights, use_hyperparameters

from coil_tf import CoilError, Dataset, Run, hyperparameters
from coil_tf.base.backend import tf
from coil_tf.engine import session
from coil_tf.experiments.studies.comparisons import published_table
from coil_tf.methods import mopo
from coil_tf.runs.journal import read_log
from coil_tf.training import fit
from coil_tf.twin import learning


class Crash(Exception):
    pass


@pytest.fixture(autouse=True)
def a_small_twin(monkeypatch):
    monkeypatch.setattr(learning, "BATCH", 32)
    use_hyperparameters(monkeypatch, width=32, twin_steps=20)


def chase(episodes=150, length=20, cliff=np.inf):
    """Random pushes move a place, which is paid for being near a target that they do not move. Past a cliff it ends."""
    random, rows = np.random.default_rng(0), []
    for _ in range(episodes):
        place, target = random.uniform(-1, 1), random.uniform(-0.5, 0.5)
        for step in range(length):
            push = random.uniform(-1, 1)
            fell = abs(place + push / 2) > cliff
            rows.append((place, target, push, 2 - abs(place - target), fell, step == length - 1 and not fell))
            place = np.clip(place + push / 2, -1, 1)
            if fell:
                break
    table = np.array(rows)
    return Dataset.from_arrays(table[:, :2], table[:, 2:3], table[:, 3], terminals=table[:, 4], timeouts=table[:, 5])


@pytest.mark.parametrize("scale", [1.0, 1000.0])
@pytest.mark.parametrize(
    ("can_end", "spread", "expected"),
    [(True, 2.0, [3.0, -0.5]), (False, 2.0, [1.0, -2.5]), (True, 1e-6, [15.0, 3.5])],
)
def test_the_penalty_is_in_spreads_of_the_reward(scale, can_end, spread, expected):
    twin = SimpleNamespace(mean=[9.0, 4 * scale], spread=[9.0, spread * scale], can_end=can_end)
    rewards = mopo.penalised(twin, scale * np.array([6.0, 2.0]), np.array([0.0, 1.5]))
    assert rewards == pytest.approx(expected)


def test_the_twins_budget_grows_with_the_steps():
    assert [mopo.twin_steps(steps, hyperparameters.DEFAULT) for steps in (1, 200, 50_000)] == [20, 20, 5000]


def test_it_learns_to_chase_a_target_from_random_pushes(monkeypatch, caplog):
    use_hyperparameters(monkeypatch, twin_steps=1000)
    real, calls = mopo.transitions, []
    monkeypatch.setattr(mopo, "transitions", lambda *given: calls.append(given) or real(*given))
    options = {"steps": 1000, "batch_size": 64, "hidden": [32, 32], "learning_rate": 3e-3, "holdout": 0}
    run = quick_run(chase(), method="mopo", **options)
    states = np.array([[-0.8, 0.3], [0.8, -0.3], [0.2, 0.2], [-0.3, -0.3], [0.0, 0.25], [0.0, -0.25]])
    assert run.actor(states)[:, 0] == pytest.approx([1, -1, 0, 0, 0.5, -0.5], abs=0.3)
    assert run.result["findings"]["twin"]["passed"] and "predicts poorly" not in caplog.text

    job, twin, _, random = calls[-1]
    starts = np.arange(200)
    imagined = mopo.rollouts(job, twin, starts, random)
    assert twin.replayed.tolist() == [False, True]
    assert np.array_equal(imagined.observations[:, 1], imagined.next_observations[:, 1])
    for ending, steps in ((0.0, 5), (1.0, 1)):
        certain = SimpleNamespace(
            **vars(twin), step=lambda *given, p=ending: twin.step(*given)._replace(ending=tf.fill([200], p))
        )
        imagined = mopo.rollouts(job, certain, starts, random)
        assert imagined.size == 200 * steps and np.all(imagined.terminals == ending)
    monkeypatch.setattr(mopo, "PENALTY", 1e9)  # tells the twin's steps from the log's
    assert np.mean(real(job, twin, 50, random).rewards > -100) == pytest.approx(0.05, abs=0.002)


def test_it_resumes_bit_for_bit_while_streaming_and_warns_of_a_poor_twin(monkeypatch, caplog):
    monkeypatch.setattr(session, "LEAST_SECONDS_BETWEEN_CHECKPOINTS", 0)
    monkeypatch.setattr(session, "CHECKPOINT_SHARE", np.inf)
    dataset, options = chase(cliff=1.0), {"method": "mopo", "steps": 270, "batch_size": 8, "hidden": [8]}
    unbroken = Run(fit(dataset, options, "unbroken"))
    assert "The twin predicts poorly" in caplog.text and not unbroken.result["findings"]["twin"]["passed"]

    def crash(now):
        if now.share_done == 1:
            raise Crash

    options |= {"memory_budget": "1KB"}
    with pytest.raises(Crash):
        fit(dataset, options, "broken", callbacks=[crash])
    seen = []
    resumed = Run(fit(dataset, options, "broken", callbacks=[seen.append], resuming=True))
    assert len(seen) == 1 and resumed.result["streamed"] and not unbroken.result["streamed"]
    assert same_weights(resumed, unbroken) and resumed.result["findings"] == unbroken.result["findings"]
    assert read_log(resumed.path, "losses") == read_log(unbroken.path, "losses")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"actions": np.array(["on", "off"] * 600)}, "discrete actions"),
        ({"rewards": None, "scores": np.arange(12.0)}, "a reward a step"),
        ({"observations": {"camera": np.zeros((1200, 32, 32, 3), np.uint8)}}, "pictures"),
        ({"timeouts": np.arange(1200) % 400 == 399}, "6 episodes"),
        ({"timeouts": np.ones(1200, bool)}, "no step with a successor"),
    ],
)
def test_it_refuses_what_a_twin_cannot_do(changes, cause):
    dataset = Dataset.from_arrays(**linear_arrays(length=100) | changes)
    with pytest.raises(CoilError, match=cause) as refusal:
        plan_of(dataset, method="mopo")
    assert "\n" not in str(refusal.value)


def test_held_out_episodes_do_not_count_towards_a_twin():
    with pytest.raises(CoilError, match="3 episodes to train on"):
        plan_of(linear_dataset(episodes=6, length=200), method="mopo", holdout=0.5)


def test_its_mean_stands_beside_the_published_one():
    datasets = [SimpleNamespace(name=name) for name in ("hopper-medium-v0", "hopper-random-v0")]
    runs = [("mopo", 100.0), ("mopo", 200.0), ("bc", 900.0)]
    results = [SimpleNamespace(dataset="hopper-medium-v0", label=label, mean_return=mean) for label, mean in runs]
    assert published_table(datasets, results).splitlines()[2:] == [
        "| hopper-medium | 3012.0 | 862.1 | 150.0 |",
        "| hopper-random | 378.5 | 432.6 |  |",
    ]
