"""Discounted sums of rewards along episodes."""

import numpy as np


def discounted_sums(values: np.ndarray, lengths: np.ndarray, discount: float) -> np.ndarray:
    """x_t + discount x_{t+1} + ... to the end of each episode, a step from the end at a time."""
    sums, rows, left = values.astype(np.float64), np.cumsum(lengths) - 1, lengths
    while len(rows := rows[left > 1] - 1):
        left = left[left > 1] - 1
        sums[rows] += discount * sums[rows + 1]
    return sums


def lambda_returns(
    rewards: np.ndarray, values: np.ndarray, lengths: np.ndarray, terminated: np.ndarray, discount: float, mixing: float
) -> np.ndarray:
    """G_t = r_t + γ[(1 - λ)V(s_{t+1}) + λG_{t+1}]. After a time-out the last state stands in for its successor."""
    last, following = np.cumsum(lengths) - 1, np.roll(values, -1)
    following[last] = np.where(terminated, 0, values[last])
    return np.asarray(values + discounted_sums(rewards + discount * following - values, lengths, discount * mixing))


def n_step_sums(rewards: np.ndarray, spans: np.ndarray, discount: float) -> np.ndarray:
    """The discounted sum of `spans` rewards from each row on."""
    padded = np.pad(rewards.astype(np.float64), (0, int(spans.max())))
    sums = np.zeros(len(rewards))
    for ahead in range(int(spans.max())):
        sums += discount**ahead * padded[ahead : ahead + len(rewards)] * (ahead < spans)
    return sums
