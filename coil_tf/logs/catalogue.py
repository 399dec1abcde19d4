"""D4RL's published files, and what is known of its tasks.

Addresses and reference scores are D4RL's (Fu et al., 2020); sizes and checksums are from TensorFlow Datasets. D4RL
publishes none itself. Its v2 locomotion files were replaced at the same addresses, and for Ant that project lists only
checksums from before then, so those six rows have none.
"""

import csv
import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

ADDRESS = "http://rail.eecs.berkeley.edu/datasets/offline_rl"
FALLBACK_MIRROR = "https://huggingface.co/datasets/imone/D4RL/resolve/main"


@dataclass(frozen=True)
class Task:
    env_id: str | None
    observation_size: int
    time_limit: int
    reference_scores: tuple[float, float]


TASKS = {
    "hopper": Task("Hopper-v2", 11, 1000, (-20.272305, 3234.3)),
    "walker2d": Task("Walker2d-v2", 17, 1000, (1.629008, 4592.3)),
    "halfcheetah": Task("HalfCheetah-v2", 17, 1000, (-280.178953, 12135.0)),
    "ant": Task("Ant-v2", 111, 1000, (-325.6, 3879.7)),
    "pen": Task(None, 45, 100, (96.262799, 3076.8331017826877)),
    "door": Task(None, 39, 200, (-56.512833, 2880.5693087298737)),
    "hammer": Task(None, 46, 200, (-274.856578, 12794.134825156867)),
    "relocate": Task(None, 39, 200, (-6.425911, 4233.877797728884)),
    "antmaze": Task(None, 29, 1000, (0.0, 1.0)),
    "antmaze-umaze": Task(None, 29, 700, (0.0, 1.0)),
}


@dataclass(frozen=True)
class Entry:
    name: str
    path: str
    size: int | None
    sha256: str | None

    @property
    def file_name(self) -> str:
        return self.path.rsplit("/", 1)[-1]


@functools.cache
def entries() -> dict[str, Entry]:
    with Path(__file__).with_name("d4rl_files.csv").open(encoding="ascii", newline="") as file:
        rows = list(csv.reader(file))[1:]
    return {name: Entry(name, path, int(size) if size else None, sha or None) for name, path, size, sha in rows}


def find(name: str) -> Entry | None:
    """A bare name means the newest version: v2, or v1 for Adroit, which has no other."""
    return next((entries()[key] for end in ("", "-v2", "-v1") if (key := name.lower() + end) in entries()), None)


def name_of_file(file_name: str) -> str | None:
    """The D4RL name that a file's own name gives away."""
    for entry in entries().values():
        if entry.file_name == file_name:
            return entry.name
    stem = Path(file_name).stem.replace("_", "-")
    return stem if re.sub(r"-v[012]$", "-v0", stem) in entries() or stem in entries() else None


def task_of(name: str) -> Task:
    words = name.split("-")
    return TASKS.get("-".join(words[:2])) or TASKS[words[0]]


def reference_scores(env_id: str) -> tuple[float, float] | None:
    body = env_id.rsplit("-v", 1)[0]
    return next((task.reference_scores for task in TASKS.values() if task.env_id == f"{body}-v2"), None)


def score_caveats(env_id: str, reference: Sequence[float] | None) -> list[str]:
    """D4RL's reference returns are from `-v2` tasks, which `-v4` follows and `-v5` changed."""
    body, _, version = env_id.rpartition("-v")
    if not reference or tuple(reference) != reference_scores(env_id) or not version.isdecimal() or int(version) < 5:
        return []
    return [f"D4RL's scale comes from {body}-v2, so a score on {env_id} does not compare with published ones."]
