"""Push-T as a person played it: the default, and the default without each of its parts.

It needs the environments of --env and --pixels-env, such as MODULE:PushT-v0, whose return is an episode's best
coverage. Training sees neither. Finished runs are kept under --out and skipped.
"""

import argparse
import json
import shutil
import statistics
import time
import timeit
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
from catalogue import WORK

import coil_tf
from coil_tf.base.files import Json, write_json
from coil_tf.engine import measuring
from coil_tf.experiments.tables import markdown_table

EPISODES = 100
VARIANTS: dict[str, Json] = {
    "default": {},
    "no-rewards": {},
    "no-history": {"history": 1, "head": "flow", "chunk": 16},
    "no-plan": {"head": "flow", "chunk": 1},
    "no-flow": {"head": "gaussian", "chunk": 16, "finish_steps": 27_750},
    "no-anchors-or-angles": {"history": 2, "head": "flow", "chunk": 16},
    "plain": {"history": 1, "head": "gaussian", "chunk": 1},
    "pictures": {},
}


def log_for(variant: str, folder: Path) -> coil_tf.Dataset:
    if variant == "pictures":
        return coil_tf.load_dataset(folder / "pusht-pixels.hdf5", pictures=True)
    dataset = coil_tf.load_dataset(folder / "pusht-human.hdf5")
    if variant != "no-rewards":
        return dataset
    episodes = map(dataset.episode, range(len(dataset)))
    return coil_tf.Dataset.from_episodes({name: own[name] for name in ("observations", "actions")} for own in episodes)


@contextmanager
def without_what_has_no_option(variant: str) -> Iterator[None]:
    with ExitStack() as stack:
        if variant == "no-anchors-or-angles":
            stack.enter_context(mock.patch.object(measuring, "anchors", lambda dataset: ()))
            stack.enter_context(mock.patch.object(measuring, "angles", lambda dataset: ()))
        yield


def measure(variant: str, seed: int, arguments: argparse.Namespace) -> Json:
    out = arguments.out / f"{variant}-{seed}"
    if not (record := out.with_suffix(".json")).exists():
        shutil.rmtree(out, ignore_errors=True)  # a resumed run's seconds would be too few
        started = time.process_time()
        with without_what_has_no_option(variant):
            run = coil_tf.train(log_for(variant, arguments.folder), out=out, seed=seed, **VARIANTS[variant])
        seconds, env = time.process_time() - started, arguments.pixels_env if variant == "pictures" else arguments.env
        write_json(record, {"score": coil_tf.evaluate(run, env, episodes=EPISODES).mean_return, "seconds": seconds})
    return dict(json.loads(record.read_text()))


def step_milliseconds(actor: coil_tf.Actor) -> str:
    controller, observation = actor.controller(), actor.design.inputs.typical
    times = 1000 * np.array(timeit.repeat(lambda: controller(observation), number=1, repeat=2000))
    planning = statistics.median(times[:: actor.design.head.carried_out])
    return f"A controller's step takes {times.mean():.2f} ms on average, and {planning:.2f} ms when it plans."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds pusht-human.hdf5 and pusht-pixels.hdf5")
    parser.add_argument("--env", required=True)
    parser.add_argument("--pixels-env")
    parser.add_argument("--only", nargs="+", choices=VARIANTS, default=list(VARIANTS)[:-1])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--out", type=Path, default=WORK / "people")
    arguments = parser.parse_args()
    print(markdown_table(["variant", "score", "its seeds", "CPU seconds"], []), end="", flush=True)
    for variant in arguments.only:
        results = [measure(variant, seed, arguments) for seed in arguments.seeds]
        scores, seconds = ([result[name] for result in results] for name in ("score", "seconds"))
        each = "; ".join(f"{score:.2f}" for score in scores)
        print(f"| {variant} | {np.mean(scores):.2f} | {each} | {np.mean(seconds):.0f} |", flush=True)
    if "default" in arguments.only:
        print(step_milliseconds(coil_tf.load_policy(arguments.out / f"default-{arguments.seeds[0]}")))


if __name__ == "__main__":
    main()
