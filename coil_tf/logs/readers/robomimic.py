"""robomimic's HDF5 files: a group a demonstration."""

import dataclasses
import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.base.trees import natural
from coil_tf.logs import keys
from coil_tf.logs.arrays import Episode, episodic_log
from coil_tf.logs.hdf5 import Group, open_hdf5, root_keys
from coil_tf.logs.log import End, Log
from coil_tf.logs.options import ReadOptions

FORMATS = ("robomimic",)
TURN = 50
REVISION = 3
UNUSED_OPTIONS = (*keys.FOR_MARKING_EPISODES, "score", "encoding")
ARM_KEY = re.compile(r"robot\d+_(eef_pos|eef_quat|gripper_qpos)")
FIRST_ARM = {"robot0_eef_pos", "robot0_eef_quat", "robot0_gripper_qpos"}


def recognises(path: Path) -> bool:
    if "data" not in root_keys(path):
        return False
    with open_hdf5(path) as file:
        return isinstance(file["data"], Group) and any(key.startswith("demo") for key in file["data"])


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Log:
    file = stack.enter_context(open_hdf5(path))
    data, masks = file["data"], file.get("mask", {})
    demos = sorted((key for key in data if key.startswith("demo")), key=natural)
    if options.split:
        if options.split not in masks:
            raise CoilError(f"has no mask {options.split!r}; give --split one of: {listed(masks) or 'none'}")
        wanted = {name.decode() for name in masks[options.split][:]}
        demos = [demo for demo in demos if demo in wanted]
    defaults = _default_keys(data[demos[0]].get("obs", {}), options) if demos else ()
    if defaults:
        options = dataclasses.replace(options, observation=defaults)
    outcomes = _solved([data[name] for name in demos])

    def episodes() -> Iterator[Episode]:
        for demo, solved in zip((data[name] for name in demos), outcomes, strict=True):
            observations = demo["obs"] if "obs" in demo else {"states": demo["states"]}
            rewards, costs = keys.rewards_or_costs(demo, options)
            end = End.TERMINATED if solved else End.TRUNCATED
            yield Episode(observations, demo["actions"], rewards, end, costs, demo)

    log = episodic_log(episodes, options)
    log.episode_ids = demos
    if defaults:
        log.notes.append('Took the keys that robomimic trains on by default; --observation "*" takes all.')
    if any(outcomes) and not all(outcomes):
        log.notes.append(f"{sum(outcomes)} of {len(demos)} demonstrations end with the task solved.")
    return log


def _default_keys(offered: Group, options: ReadOptions) -> tuple[str, ...]:
    """Each arm's pose and gripper, and the objects unless cameras show them. Empty for another kind of robot."""
    if options.observation or not isinstance(offered, Group) or not set(offered) >= FIRST_ARM:
        return ()
    arms = sorted(filter(ARM_KEY.fullmatch, offered), key=natural)
    if options.pictures:
        return tuple(arms)
    return ("object", *arms) if "object" in offered else ()


def _solved(demos: list[Group]) -> list[bool]:
    """The file does not record its `done_mode`. Under 0 the flag means success; 1 and 2 set it on every last row."""
    dones, rewards = (
        [np.ravel(demo[name][:]) if name in demo else np.zeros(0) for demo in demos] for name in ("dones", "rewards")
    )
    flagged = [bool(flags[-1:].any()) for flags in dones]
    if not all(flagged):
        return flagged
    # Success earns 1, with shaped rewards too. Where rewards say nothing, a flag before the last row does.
    rewarded = [bool(np.isclose(own[-1:], 1).any()) for own in rewards]
    if any(rewarded) and all(np.isin(own, (0, 1)).all() for own in rewards):
        return rewarded
    return [earned or bool(flags[-2:-1].any()) for earned, flags in zip(rewarded, dones, strict=True)]
