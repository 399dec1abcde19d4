"""How well each check without a simulator ranks policies by their true returns: Spearman, within a dataset.

For each dataset, with a tenth held out: the default recipe, five of its policies on the way, and BC on four shares.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from suite import LOCOMOTION, load

import coil_tf
from coil_tf.appraisal.survey import rank_correlation
from coil_tf.base.backend import tf
from coil_tf.engine.batch import Batch
from coil_tf.engine.compute import choose_compute
from coil_tf.engine.critics import DISCOUNT, copy_of, value_model
from coil_tf.engine.loop import Loop
from coil_tf.engine.optimisers import adam, follow
from coil_tf.evaluation.checks import constant_action, episode_errors, held_out_checks
from coil_tf.experiments.tables import markdown_table
from coil_tf.logs.log import End
from coil_tf.training import fit

# Each candidate, and whether more of it should mean a better policy.
CANDIDATES = {"action_error": -1, "preference_for_good": 1, "resembled_episodes_score": 1, "fitted_q": 1}
FQE_STEPS, FQE_ROWS = 5000, 200_000


def policies(dataset: coil_tf.Dataset) -> tuple[list[coil_tf.Actor], np.ndarray]:
    on_the_way: list[coil_tf.Actor] = []
    with tempfile.TemporaryDirectory() as scratch:
        run = coil_tf.Run(
            fit(dataset, {"holdout": 0.1}, f"{scratch}/coil", callbacks=[lambda now: on_the_way.append(now.actor())])
        )
        actors = [run.actor, *(on_the_way[len(on_the_way) * sixth // 6] for sixth in range(1, 6))]
        for top in (0.02, 0.1, 0.25, 1.0):
            options = {"method": "bc", "top": top, "steps": 3000, "holdout": 0.1}
            actors.append(coil_tf.load_policy(fit(dataset, options, f"{scratch}/{top}")))
        return actors, run.episodes["held_out"]


def fitted_q(actor: coil_tf.Actor, dataset: coil_tf.Dataset) -> float:
    """The policy's Q at the log's starts, fitted by temporal differences (Le et al., 2019)."""
    random, size, precision = np.random.default_rng(0), dataset.spec.observation_size, choose_compute("cpu").precision
    last_rows = dataset.offsets + dataset.lengths - 1
    rows = np.setdiff1d(random.integers(dataset.steps, size=FQE_ROWS), last_rows[dataset.ends != End.TERMINATED])
    terminals = np.isin(rows, last_rows)

    inputs = actor.design.inputs

    def with_own_actions(some: np.ndarray) -> np.ndarray:
        observations = dataset.rows.read(some)[:, :size]
        return np.hstack([(observations - inputs.shift) * inputs.gain, actor(observations)])

    here = dataset.rows.read(rows)
    scaled, actions, rewards = (here[:, :size] - inputs.shift) * inputs.gain, here[:, size:-1], here[:, -1]
    transitions = Batch(
        scaled, actions, (1 - DISCOUNT) * rewards, with_own_actions(rows + ~terminals), np.float32(terminals)
    )
    q = value_model(here.shape[1] - 1, [128, 128], random, precision)
    descent, slow = adam(q.weights), copy_of(q)

    def step(batch: Batch, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        pairs = tf.concat([batch.observations, batch.actions], 1)
        targets = batch.rewards + DISCOUNT * (1 - batch.terminals) * slow(batch.next_observations)
        loss = descent.minimise(lambda: tf.reduce_mean(tf.square(q(pairs) - targets)), rate)
        follow(slow.weights, q.weights, 0.95)
        return loss

    Loop(step, 256)(transitions, FQE_STEPS, random, 1e-3, 0, FQE_STEPS)
    return float(np.mean(slow(with_own_actions(dataset.offsets))))


def rejected_candidates(actor: coil_tf.Actor, dataset: coil_tf.Dataset, held_out: np.ndarray) -> dict[str, float]:
    """Fitted Q, and the mean return of the twentieth of the held-out episodes that the policy resembles most."""
    assert dataset.returns is not None
    errors = episode_errors(actor, dataset, held_out, constant_action(dataset, held_out))[0]
    nearest = held_out[np.argsort(errors, kind="stable")[: max(1, round(len(held_out) / 20))]]
    return {"resembled_episodes_score": dataset.returns[nearest].mean(), "fitted_q": fitted_q(actor, dataset)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME.hdf5 for each dataset")
    folder, table = parser.parse_args().folder, []
    print(markdown_table(["dataset", *CANDIDATES], []), end="")
    for name, env in LOCOMOTION.items():
        dataset = load(folder, name)
        actors, held_out = policies(dataset)
        trained_on = np.setdiff1d(np.arange(len(dataset)), held_out)
        figures = [
            held_out_checks(a, dataset, held_out, trained_on, dataset.returns)
            | rejected_candidates(a, dataset, held_out)
            for a in actors
        ]
        truth = np.array([coil_tf.evaluate(actor, env, episodes=10).mean_return for actor in actors])
        table.append(
            [rank_correlation(np.array([sign * f[key] for f in figures]), truth) for key, sign in CANDIDATES.items()]
        )
        print(f"| {name} | {' | '.join(f'{value:.2f}' for value in table[-1])} |", flush=True)
    print(f"| mean | {' | '.join(f'{value:.2f}' for value in np.mean(table, 0))} |")


if __name__ == "__main__":
    main()
