"""Write a log whose returns depend on the start: Reacher-v5 under a noisy controller of mixed skill.

usage: python benchmarks/make_reacher.py OUT.hdf5
"""

import sys

import gymnasium
import h5py
import numpy as np

EPISODES = 2000
UPPER_ARM, FOREARM = 0.1, 0.11


def torque(observation: np.ndarray, gain: float, aim_error: np.ndarray) -> np.ndarray:
    """Pull the fingertip towards the target through the arm's Jacobian, with damping."""
    shoulder, elbow = np.arctan2(observation[2:4], observation[0:2])
    forearm = FOREARM * np.array([-np.sin(shoulder + elbow), np.cos(shoulder + elbow)])
    whole_arm = UPPER_ARM * np.array([-np.sin(shoulder), np.cos(shoulder)]) + forearm
    miss = observation[8:10] + aim_error
    return (
        -gain * np.array([whole_arm @ miss, forearm @ miss]) / (np.linalg.norm(miss) + 0.05) - 0.02 * observation[6:8]
    )


def main(out: str) -> None:
    env, random, rows = gymnasium.make("Reacher-v5"), np.random.default_rng(0), []
    for episode in range(EPISODES):
        skill = random.uniform()
        gain, noise, aim_error = 0.2 + 2.3 * skill, 0.02 + 0.2 * (1 - skill), random.normal(0, 0.08 * (1 - skill), 2)
        observation, truncated = env.reset(seed=10**6 + episode)[0], False
        while not truncated:
            action = np.clip(torque(observation, gain, aim_error) + random.normal(0, noise, 2), -1, 1)
            following, reward, _, truncated, _ = env.step(action)
            rows.append((observation, action, reward, False, truncated))
            observation = following
    names = ("observations", "actions", "rewards", "terminals", "timeouts")
    with h5py.File(out, "w") as file:
        for name, column in zip(names, zip(*rows, strict=True), strict=True):
            file[name] = np.array(column)


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
