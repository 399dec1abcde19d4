"""Episodes written in each format, by its own library where the tests have it. Each returns the path to convert."""

import base64
import json
import os
import pickle
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from helpers import write_hdf5

from coil_tf.base.backend import tf


def random_episodes(lengths, observation_size=3, action_size=2, seed=0):
    """With N + 1 observations each. Values are multiples of 1/64, so they survive any float type and any text."""
    random = np.random.default_rng(seed)

    def values(*shape):
        return (random.integers(-999, 999, shape) * 2 + 1) / 64

    return [{"obs": values(n + 1, observation_size), "act": values(n, action_size), "rew": values(n)} for n in lengths]


def expected(episodes):
    return [[e["obs"][:-1].tolist(), e["act"].tolist(), e["rew"].tolist()] for e in episodes]


def flat(episodes):
    obs, act, rew = (np.concatenate([e[k][: len(e["rew"])] for e in episodes]) for k in ("obs", "act", "rew"))
    ids = np.repeat(np.arange(len(episodes)), [len(e["rew"]) for e in episodes])
    return obs, act, rew, ids, np.diff(ids, append=-1) != 0


def frame(episodes, vectors=False):
    obs, act, rew, ids, last = flat(episodes)
    columns = {"obs": obs.tolist(), "action": act.tolist()}
    if not vectors:
        columns = {
            f"{name}_{i}": column for name, part in (("obs", obs), ("action", act)) for i, column in enumerate(part.T)
        }
    return pd.DataFrame({"episode": ids, **columns, "reward": rew, "done": last.astype(int)})


def d4rl(episodes, folder):
    obs, act, rew, _, last = flat(episodes)
    flags = {"terminals": last[:, None] * 1.0, "timeouts": np.zeros((len(last), 1))}
    return write_hdf5(folder / "log", observations=obs, actions=act, rewards=rew[:, None], **flags)


def d3rlpy_1(episodes, folder):
    obs, act, rew, _, last = flat(episodes)
    ends = {"terminals": (last | np.roll(last, -1)) * 1.0, "episode_terminals": last * 1.0}
    return write_hdf5(folder / "log", observations=obs, actions=act, rewards=rew, discrete_action=False, **ends)


def d3rlpy_2(episodes, folder):
    members = {"num_episodes": len(episodes), "version": "2.1"}
    for i, e in enumerate(episodes):
        members |= {f"observations_{i}_{j}": column[:-1, None] for j, column in enumerate(e["obs"].T)}
        members |= {f"actions_{i}": e["act"], f"rewards_{i}": e["rew"][:, None], f"terminated_{i}": True}
    return write_hdf5(folder / "log", **members)


def robomimic(episodes, folder):
    members = {}
    for i, e in enumerate(episodes):
        parts = {"obs/state": e["obs"][:-1], "obs/camera": np.zeros((len(e["rew"]), 32, 32, 3), np.uint8)}
        parts |= {"actions": e["act"], "rewards": e["rew"], "dones": np.ones(len(e["rew"]))}
        members |= {f"data/demo_{i + 8}/{name}": part for name, part in parts.items()}
    return write_hdf5(folder / "log", **members)


def minari_dataset(episodes, folder, storage="hdf5", observation_space=None, action_space=None):
    import minari
    from gymnasium.spaces import Box

    os.environ["MINARI_DATASETS_PATH"] = str(folder.resolve())
    buffers = [
        minari.data_collector.EpisodeBuffer(
            observations=e["obs"], actions=e["act"], rewards=e["rew"], truncations=np.zeros(len(e["rew"]), bool),
            terminations=np.arange(len(e["rew"])) == len(e["rew"]) - 1,
        )
        for e in episodes
    ]  # fmt: skip
    with warnings.catch_warnings(action="ignore"):
        return minari.create_dataset_from_buffers(
            "log-v0", buffers, data_format=storage,
            observation_space=observation_space or Box(-99, 99, episodes[0]["obs"].shape[1:], float),
            action_space=action_space or Box(-99, 99, episodes[0]["act"].shape[1:], float),
        )  # fmt: skip


def minari_hdf5(episodes, folder, storage="hdf5"):
    minari_dataset(episodes, folder, storage)
    return folder / "log-v0"


def minari_arrow(episodes, folder):
    return minari_hdf5(episodes, folder, "arrow")


def minari_parquet(episodes, folder):
    return minari_hdf5(episodes, folder, "parquet")


def minari_old(episodes, folder):
    data = minari_hdf5(episodes, folder) / "data"
    with h5py.File(data / "main_data.hdf5", "a") as file:
        file.attrs.update({k: v for k, v in json.loads((data / "metadata.json").read_text()).items() if "space" in k})
    (data / "metadata.json").unlink()
    return data.parent


def rlds(episodes, folder, old=False, instruction=None):
    """`instruction` is the key of a text a step, which each episode has as `task`."""

    def tensor(dtype, *shape):
        if old:
            return {"type": "tfds.Tensor", "content": {"shape": list(shape), "dtype": dtype}}
        return {"tensor": {"shape": {"dimensions": [*map(str, shape)]} if shape else {}, "dtype": dtype}}

    def members(**features):
        return {"type": "tfds.FeaturesDict", "content": features} if old else {"featuresDict": {"features": features}}

    step = members(
        observation=tensor("float32", episodes[0]["obs"].shape[1]),
        action=tensor("float32", episodes[0]["act"].shape[1]),
        reward=tensor("float32"), is_last=tensor("bool"),
    )  # fmt: skip
    if instruction:
        step["featuresDict"]["features"][instruction] = {"text": {}}
    steps = {"type": "tfds.Dataset", "content": {"feature": step}} if old else {"sequence": {"feature": step}}
    version = folder / "log" / "1.0.0"
    version.mkdir(parents=True)
    (version / "features.json").write_text(json.dumps(members(steps=steps)))
    (version / "dataset_info.json").write_text(json.dumps({"splits": [{"name": "train", "shardLengths": ["1"]}]}))
    with tf.io.TFRecordWriter(str(version / "log-train.tfrecord-00000-of-00001")) as writer:
        for e in episodes:
            example, dummy = tf.train.Example(), np.zeros_like(e["act"][:1])
            floats = {"observation": e["obs"], "action": np.vstack([e["act"], dummy]), "reward": np.append(e["rew"], 0)}
            for name, values in floats.items():
                example.features.feature[f"steps/{name}"].float_list.value.extend(values.ravel())
            example.features.feature["steps/is_last"].int64_list.value.extend([0] * len(e["rew"]) + [1])
            if instruction:
                texts = [e["task"].encode()] * len(e["obs"])
                example.features.feature[f"steps/{instruction}"].bytes_list.value.extend(texts)
            writer.write(example.SerializeToString())
    return folder


def rlds_old(episodes, folder):
    return rlds(episodes, folder, old=True)


def npz(episodes, folder):
    obs, act, rew, _, last = flat(episodes)
    np.savez_compressed(folder / "log.npz", states=obs, actions=act, rewards=rew, dones=last)
    return folder / "log.npz"


def stable_baselines(episodes, folder):
    obs, act, rew, _, last = flat(episodes)
    returns = [e["rew"].sum() for e in episodes]
    np.savez(
        folder / "log.npz",
        obs=obs,
        actions=act,
        rewards=rew[:, None],
        episode_starts=np.roll(last, 1),
        episode_returns=returns,
    )
    return folder / "log.npz"


def imitation_npz(episodes, folder):
    _, act, rew, _, last = flat(episodes)
    np.savez(
        folder / "log.npz", obs=np.concatenate([e["obs"] for e in episodes]), acts=act, rews=rew,
        indices=np.flatnonzero(last)[:-1] + 1, terminal=[True] * len(episodes), infos=np.array([Path()], object),
    )  # fmt: skip
    return folder / "log.npz"


def imitation_arrow(episodes, folder):
    rows = [
        {"obs": e["obs"].tolist(), "acts": e["act"].tolist(), "rews": e["rew"].tolist(), "terminal": True}
        for e in episodes
    ]
    table = pa.Table.from_pylist(rows)
    with pa.ipc.new_stream(str(folder / "data-00000-of-00001.arrow"), table.schema) as writer:
        writer.write_table(table)
    (folder / "state.json").write_text(json.dumps({"_data_files": [{"filename": "data-00000-of-00001.arrow"}]}))
    (folder / "dataset_info.json").write_text("{}")
    return folder


def trajectories(episodes):
    return [
        {"observations": np.asfortranarray(e["obs"]), "actions": e["act"].astype(">f4"), "rewards": list(e["rew"])}
        for e in episodes
    ]


def pickled(episodes, folder):
    (folder / "log").write_bytes(pickle.dumps(trajectories(episodes), protocol=2 + len(episodes) % 4))
    return folder / "log"


def npy(episodes, folder):
    np.save(folder / "log.npy", np.array(trajectories(episodes), object))
    return folder / "log.npy"


def packed(array):
    return base64.b64encode(pa.compress(pickle.dumps(array), "lz4", asbytes=True)).decode()


def rllib(episodes, folder):
    obs, act, rew, ids, last = flat(episodes)
    with (folder / "output.json").open("w") as file:
        for part in (slice(start, start + 4) for start in range(0, len(rew), 4)):
            columns = {
                "actions": act,
                "rewards": rew,
                "eps_id": 900 - ids,
                "terminateds": last,
                "truncateds": last & False,
            }
            batch = {"obs": packed(obs[part]), **{name: column[part].tolist() for name, column in columns.items()}}
            print(json.dumps({"type": "MultiAgentBatch", "policy_batches": {"default_policy": batch}}), file=file)
    return folder


def rllib_parquet(episodes, folder):
    obs, act, rew, ids, last = flat(episodes)
    columns = {"obs": [*map(packed, obs)], "actions": [*map(packed, act)], "rewards": rew, "terminateds": last}
    pq.write_table(pa.table(columns | {"eps_id": [f"{9 - i}f" for i in ids]}), folder / "run.parquet")
    return folder


def lerobot(episodes, folder):
    names = {"obs": "observation.state", "episode": "episode_index", "reward": "next.reward", "done": "next.done"}
    (folder / "meta").mkdir()
    (folder / "data/chunk-000").mkdir(parents=True)
    features = {"observation.state": {"dtype": "float32"}, "observation.images.top": {"dtype": "video"}}
    (folder / "meta/info.json").write_text(json.dumps({"codebase_version": "v3.0", "features": features}))
    frame(episodes, vectors=True).rename(columns=names).to_parquet(folder / "data/chunk-000/file-000.parquet")
    return folder


def table(name, write):
    def writer(episodes, folder):
        write(episodes, folder / name)
        return folder / name

    return writer


def file_each(episodes, folder):
    for index, episode in enumerate(episodes):
        frame([episode]).drop(columns=["episode", "done"]).to_csv(folder / f"run {index + 8}.csv", index=False)
    (folder / "README.txt").write_text("Notes, and no table.")
    return folder


def episode_lines(episodes, path):
    rows = (
        {"observations": e["obs"].tolist(), "actions": e["act"].tolist(), "rewards": e["rew"].tolist()}
        for e in episodes
    )
    path.write_text("\n".join(map(json.dumps, rows)))


WRITERS = {
    writer.__name__: writer
    for writer in (
        d4rl, d3rlpy_1, d3rlpy_2, robomimic, minari_hdf5, minari_arrow, minari_parquet, minari_old, rlds, rlds_old, npz,
        stable_baselines, imitation_npz, imitation_arrow, pickled, npy, rllib, rllib_parquet, lerobot, file_each,
    )
} | {
    name: table(name, write)
    for name, write in {
        "log.csv": lambda e, path: frame(e).to_csv(path),
        "vectors.csv.gz": lambda e, path: frame(e, True).to_csv(path, index=False),
        "log.tsv.xz": lambda e, path: frame(e).to_csv(path, sep="\t", index=False),
        "german.csv.zip": lambda e, path: frame(e).to_csv(path, sep=";", decimal=",", index=False, encoding="utf-16"),
        "log.xlsx": lambda e, path: frame(e).to_excel(path),
        "log.jsonl.bz2": lambda e, path: frame(e, True).to_json(path, orient="records", lines=True),
        "log.json": lambda e, path: frame(e).to_json(path, orient="records", indent=2),
        "episodes.jsonl": episode_lines,
        "log.parquet": lambda e, path: frame(e, True).to_parquet(path),
        "log.feather": lambda e, path: frame(e).to_feather(path),
    }.items()
}  # fmt: skip
