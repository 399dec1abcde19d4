"""How well each check without a simulator ranks policies by their true returns: Spearman, within a dataset.

For each dataset, with a tenth held out: the default recipe, five of its policies on the way, and BC on four shares.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from suite import LOCOMOTION, load

import coil_tf
from coil_tf.backend import choose_precision, tf
from coil_tf.curriculum.survey import rank_correlation
from coil_tf.data.log import End
from coil_tf.evaluation.checks import constant_action, episode_errors, held_out_checks
from coil_tf.experiments.tables import markdown_table
from coil_tf.fitting import fit
from coil_tf.methods import graph
from coil_tf.methods.critics import split_transitions
from coil_tf.methods.optimisers import Adam, follow, minimise, variables
from coil_tf.methods.values import DISCOUNT
from coil_tf.policies import network
from coil_tf.policies.actor import initial_weights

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
    random, size, precision = np.random.default_rng(0), dataset.spec.observation_size, choose_precision("auto", "CPU")
    last_rows = dataset.offsets + dataset.lengths - 1
    rows = np.setdiff1d(random.integers(dataset.steps, size=FQE_ROWS), last_rows[dataset.ends != End.TERMINATED])
    terminals = np.isin(rows, last_rows)

    def with_own_actions(some: np.ndarray) -> np.ndarray:
        observations = dataset.rows.read(some)[:, :size]
        return np.hstack([(observations - actor.shift) * actor.gain, actor(observations)])

    here, there = dataset.rows.read(rows), with_own_actions(rows + ~terminals)
    inputs = np.hstack([(here[:, :size] - actor.shift) * actor.gain, here[:, size:-1]])
    table = np.column_stack([inputs, (1 - DISCOUNT) * here[:, -1], there, terminals]).astype(np.float32)
    initial = initial_weights([inputs.shape[1], 128, 128, 1], random)
    optimiser, slow = Adam(variables(initial)), variables(initial)

    def step(batch: tf.Tensor, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        pairs, _, rewards, following, ended = split_transitions(batch, inputs.shape[1])
        targets = rewards + DISCOUNT * (1 - ended) * network.value(slow, following, precision)
        loss = minimise(
            optimiser,
            lambda: tf.reduce_mean(tf.square(network.value(optimiser.weights, pairs, precision) - targets)),
            rate,
        )
        follow(slow, optimiser.weights, 0.95)
        return loss

    graph.Loop(step, table.shape[1], 256, graph.Compute(precision))(table, FQE_STEPS, random, 1e-3, 0, FQE_STEPS)
    return float(np.mean(network.value(slow, with_own_actions(dataset.offsets))))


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
            held_out_checks(a, dataset, held_out, trained_on) | rejected_candidates(a, dataset, held_out)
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
