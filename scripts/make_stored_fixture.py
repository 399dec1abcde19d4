"""Write a small dataset, run, export and checkpoint in today's formats, for later releases to prove that they open.

usage: python scripts/make_stored_fixture.py tests/stored/NEW_FOLDER
"""

import contextlib
import json
import os
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

import coil_tf
from coil_tf.methods import start


def main(folder: Path) -> None:
    folder.mkdir(parents=True)
    os.chdir(folder)
    start.HIDDEN["coil"] = [8, 8]  # keeps the files small
    random = np.random.default_rng(0)
    observations, rewards = random.uniform(-1, 1, (60, 3)), random.normal(size=60)
    dataset = coil_tf.Dataset.from_arrays(
        observations, observations[:, 0], rewards, episode_length=10, env="Pendulum-v1"
    )
    dataset = dataset.save("dataset")

    def crash(now: coil_tf.Progress) -> None:
        if now.stage == 2:
            raise KeyboardInterrupt

    def train(out: str, *callbacks: Callable[[coil_tf.Progress], None]) -> coil_tf.Run:
        return coil_tf.train(
            dataset, out=out, alpha=1, pretrain_steps=0, finish_steps=200, precision="float32", callbacks=callbacks
        )

    run, seen = train("run"), dataset.episode(0)["observations"]
    with contextlib.suppress(KeyboardInterrupt):
        train("unfinished", crash)
    Path("run/report.html").unlink()
    for record in Path().glob("*/run.json"):
        record.write_text(record.read_text().replace(str(dataset.path.resolve()), "dataset"))
    assert dataset.returns is not None
    expected = {"returns": dataset.returns.tolist(), "observations": seen.tolist(), "actions": run.actor(seen).tolist()}
    Path("expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)
