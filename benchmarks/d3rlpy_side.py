"""The d3rlpy half of `time_to_policy.py`, for an interpreter that has d3rlpy: LOG METHOD SEED SECONDS...

At each of the SECONDS, it writes a line of JSON, then answers lines of observations with actions until an empty one.
The time that this takes does not count.
"""

import json
import os
import sys
import time
from typing import Any

ANSWERS = os.fdopen(os.dup(1), "w", buffering=1)
os.dup2(2, 1)  # d3rlpy logs to standard output

import d3rlpy  # noqa: E402
import h5py  # noqa: E402
import numpy as np  # noqa: E402


def configured(method: str) -> Any:
    """As in d3rlpy's own reproductions, with its scalers for observations and actions throughout."""
    scalers = d3rlpy.preprocessing
    shared = {
        "batch_size": 256,
        "observation_scaler": scalers.StandardObservationScaler(),
        "action_scaler": scalers.MinMaxActionScaler(),
    }
    if method == "IQL":
        return d3rlpy.algos.IQLConfig(reward_scaler=scalers.ReturnBasedRewardScaler(multiplier=1000.0), **shared)
    if method == "TD3+BC":
        return d3rlpy.algos.TD3PlusBCConfig(**shared)
    return d3rlpy.algos.BCConfig(**shared)


def main() -> None:
    log, method, seed, *marks = sys.argv[1:]
    d3rlpy.seed(int(seed))
    with h5py.File(log) as file:
        observations, actions, rewards, ended, timed_out = (
            file[name][:] for name in ("observations", "actions", "rewards", "terminals", "timeouts")
        )
    continuous = d3rlpy.ActionSpace.CONTINUOUS  # it would take Push-T's whole pixels for choices
    data = d3rlpy.dataset.MDPDataset(observations, actions, rewards, ended, timed_out & ~ended, action_space=continuous)
    learner, answering = configured(method).create(device="cpu:0"), 0.0
    quiet = {"logger_adapter": d3rlpy.logging.NoopAdapterFactory(), "show_progress": False, "save_interval": 10**9}
    for _ in learner.fitter(data, n_steps=10**9, n_steps_per_epoch=100, **quiet):
        paused = time.process_time()
        if paused - answering < float(marks[0]):
            continue
        print(json.dumps({"seconds": paused - answering, "steps": learner.grad_step}), file=ANSWERS)
        while line := sys.stdin.readline().strip():
            print(json.dumps(learner.predict(np.array(json.loads(line), np.float32)).tolist()), file=ANSWERS)
        answering += time.process_time() - paused
        del marks[0]
        if not marks:
            return


if __name__ == "__main__":
    main()
