"""Small robot recordings, and the closed loops that they came from."""

import json

import numpy as np
import pandas as pd

import coil_tf

TEXTS = ["put it in the left bin", "put it in the right bin"]
BINS = np.array([[-40.0, 30.0], [40.0, 30.0]])


def write_lerobot(folder, episodes, texts=("reach",), version=2):
    """Each episode has `obs` and `act`, and may have a `task_index`, `rew` and its own `fps`."""
    (folder / "meta").mkdir(parents=True)
    (folder / "data").mkdir()
    tables = []
    for number, episode in enumerate(episodes):
        steps = np.arange(len(episode["act"]))
        table = {
            "observation.state": list(np.float32(episode["obs"][steps])),
            "action": list(np.float32(episode["act"])),
        }
        table |= {"timestamp": steps / episode.get("fps", 30), "frame_index": steps, "episode_index": number}
        table |= {"task_index": episode.get("task_index", 0)}
        tables.append(pd.DataFrame(table | ({"next.reward": episode["rew"]} if "rew" in episode else {})))
    pd.concat(tables, ignore_index=True).to_parquet(folder / "data/file-000.parquet")
    features = {"observation.state": {"dtype": "float32"}, "action": {"dtype": "float32"}}
    (folder / "meta/info.json").write_text(json.dumps({"fps": 30, "features": features}))
    if version == 3:
        pd.DataFrame({"task_index": range(len(texts))}, index=list(texts)).to_parquet(folder / "meta/tasks.parquet")
    else:
        lines = (json.dumps({"task_index": index, "task": text}) for index, text in enumerate(texts))
        (folder / "meta/tasks.jsonl").write_text("\n".join(lines) + "\n")
    return folder


def carry(act, random, steps=25):
    """Run an arm that follows position targets, from near the origin."""
    joints, states, actions = random.normal(0, 2, 2), [], []
    for _ in range(steps):
        states.append(joints)
        actions.append(act(joints))
        joints = joints + 0.7 * (actions[-1] - joints)
    return {"obs": np.array([*states, joints]), "act": np.array(actions)}


def two_bins(count=20):
    """Episodes that start alike, and go to the left and to the right bin in turn."""
    random, episodes = np.random.default_rng(0), []
    for task in np.arange(count) % 2:
        episode = carry(
            lambda joints, goal=BINS[task]: joints + 0.3 * (goal - joints) + random.normal(0, 0.3, 2), random
        )
        episodes.append(episode | {"task_index": task, "task": TEXTS[task]})
    return episodes


def reach(act, target, steps=100):
    """Run an arm from rest at the origin. It sees its joints and the target, and `act` gets the step's number too."""
    joints, states, actions = np.zeros(2), [], []
    for step in range(steps):
        states.append(np.array([*joints.round(1), *target]))
        actions.append(act(states[-1], step))
        joints = joints + 0.5 * (actions[-1] - joints)
    return {"obs": np.array(states), "act": np.array(actions)}


def hesitant_reaches(count=20):
    """The demonstrator waits for 20 to 49 steps, and then eases towards the target."""
    random, episodes = np.random.default_rng(0), []
    for wait in random.integers(20, 50, count):

        def act(state, step, wait=wait):
            share = np.clip((step - wait) / 40, 0, 1)
            return state[2:] * share**2 * (3 - 2 * share)

        episodes.append(reach(act, random.uniform(30, 60, 2)))
    return episodes


def dataset_of(episodes, **options):
    keys = {"obs": "observations", "act": "actions", "rew": "rewards"}
    named = [{keys[key]: value for key, value in episode.items() if key in keys} for episode in episodes]
    return coil_tf.Dataset.from_episodes(named, **options)
