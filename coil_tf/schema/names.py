"""The names that people give to the parts of a log, most telling first."""

import re
import unicodedata
from collections.abc import Iterable

OBSERVATION = (
    "observations",
    "observation",
    "obs",
    "states",
    "state",
    "state_feature",
    "features",
    "feature",
    "s",
    "o",
)
NEXT_OBSERVATION = ("next_observations", "next_observation", "next_obs", "new_obs", "next_states", "next_state")
ACTION = ("actions", "action", "acts", "act", "controls", "control", "ctrl", "a", "u")
REWARD = ("rewards", "reward", "rews", "rew", "next_reward", "step_reward", "r")
SCORE = ("score", "episode_score", "episode_return", "episode_reward", "total_reward", "return")
SUCCESS = ("success", "successes", "is_success", "next_success")
TERMINAL = (
    "terminals", "terminal", "terminated", "terminateds", "terminations", "termination", "is_terminal",
    "next_terminated", "term",
)  # fmt: skip
TIMEOUT = (
    "timeouts",
    "timeout",
    "truncated",
    "truncateds",
    "truncations",
    "truncation",
    "time_limit_truncated",
    "next_truncated",
    "trunc",
)
DONE = ("dones", "done", "is_done", "next_done", "episode_terminals", "episode_end", "episode_done", "finished")
START = ("episode_starts", "episode_start", "is_first")
EPISODE = tuple(
    stem + ending
    for stem in ("episode", "eps", "ep", "trajectory", "traj", "rollout", "trial", "run", "session", "game")
    for ending in ("_id", "_ids", "", "_index", "_idx", "_number", "_num", "_no", "_nr")
)
STREAM = ("env_id", "env_index", "env_idx", "env", "worker", "worker_id", "agent_id", "agent_index")
STEP = (
    "step", "timestep", "time_step", "step_id", "step_index", "step_idx", "step_number", "step_num", "episode_step",
    "transition_number", "frame_index", "frame", "t",
)  # fmt: skip


def plain(name: object) -> str:
    """`Episode ID`, `episodeId` and `episode.id` are all `episode_id`. A unit in brackets is dropped."""
    text = unicodedata.normalize("NFKC", str(name))
    text = re.sub(r"(?<=\w)\s*[(\[][^\d\])][^\])]*[)\]]\s*$", "", text)
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", text)).strip("_").lower()


def is_success(name: str) -> bool:
    return plain(re.split("[/.]", name)[-1]) in SUCCESS


def success_note(name: str) -> str:
    return f"--score {name} would rank the episodes by whether they succeeded."


def called(names: Iterable[str], usual: tuple[str, ...]) -> list[str]:
    """Those of `names` that go by the first of the usual names that occurs."""
    squeezed = {name: plain(name).replace("_", "") for name in names}
    present = set(squeezed.values())
    wanted = next((name.replace("_", "") for name in usual if name.replace("_", "") in present), None)
    return [name for name, key in squeezed.items() if key == wanted]
