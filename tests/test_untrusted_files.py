"""A file can be refused, but can never run code, reach another file, fill the memory or cause a traceback."""

import contextlib
import gzip
import json
import os
import pickle
import random
from pathlib import Path

import h5py
import numpy as np
import pytest
import writers
from helpers import linear_arrays, quick_run, write_hdf5

import coil_tf
from coil_tf import CoilError
from coil_tf.base import limits


class MakesAFolder:
    def __reduce__(self):
        return os.mkdir, ("ran",)


def test_no_kind_of_pickle_runs_code(cli):
    Path("log.pkl").write_bytes(pickle.dumps([MakesAFolder()]))
    np.savez("log.npz", **linear_arrays() | {"observations": np.array([MakesAFolder()])})
    Path("log.json").write_text(json.dumps({"type": "SampleBatch", "obs": writers.packed(MakesAFolder())}))
    for name in ("log.pkl", "log.npz", "log.json"):
        assert "mkdir, and loading that could run code" in cli.refuses("convert", "auto", name)
    assert not Path("ran").exists()


def test_a_recorded_environment_never_imports_a_module(cli, monkeypatch):
    Path("planted.py").write_text("import os; os.mkdir('ran')")
    monkeypatch.syspath_prepend(".")
    manifest = coil_tf.Dataset.from_arrays(**linear_arrays()).save("data").path / "manifest.json"
    planted = {"id": "planted:Env-v0", "kwargs": {}, "max_episode_steps": None, "wrappers": []}
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"environment": planted}))
    assert "names code to import" in cli.refuses("evaluate", quick_run(coil_tf.Dataset("data")).path)
    assert not Path("ran").exists()


@pytest.mark.parametrize("kind", ["link", "external", "virtual"])
def test_hdf5_never_reads_another_file(cli, kind):
    arrays = linear_arrays()
    other = write_hdf5("other.h5", rewards=arrays.pop("rewards"))
    with h5py.File(write_hdf5("log.h5", **arrays), "a") as file:
        if kind == "link":
            file["rewards"] = h5py.ExternalLink(other, "rewards")
        elif kind == "external":
            file.create_dataset("rewards", (360,), "u1", external=[(other, 0, 360)])
        else:
            layout = h5py.VirtualLayout((360,), float)
            layout[:] = h5py.VirtualSource(other, "rewards", (360,))
            file.create_virtual_dataset("rewards", layout)
    assert "another file" in cli.refuses("convert", "auto", "log.h5")


def test_a_folders_index_never_leads_outside_it(cli):
    Path("inner").mkdir()
    folder = writers.imitation_arrow(writers.random_episodes([2, 2]), Path("inner"))
    Path("outside.arrow").write_bytes(next(folder.glob("*.arrow")).read_bytes())
    (folder / "state.json").write_text(json.dumps({"_data_files": [{"filename": "../outside.arrow"}]}))
    assert "leads outside" in cli.refuses("convert", "auto", folder)


def test_limits(cli, monkeypatch):
    Path("wide.csv").write_text(",".join(f"obs_{i}" for i in range(limits.ROW_WIDTH + 1)) + "\n")
    assert "past the limit" in cli.refuses("convert", "auto", "wide.csv")
    for depth in (100, 100_000):
        Path("deep.jsonl").write_text('{"obs": ' * depth + "1" + "}" * depth)
        assert "nested more than" in cli.refuses("convert", "auto", "deep.jsonl")
    Path("cell.csv").write_text("episode,obs,action,reward\n0," + "1" * (limits.CELL_BYTES + 1) + ",0,0\n")
    assert "keep cells under" in cli.refuses("convert", "auto", "cell.csv")
    with h5py.File("hollow.h5", "w") as file:
        for name in ("observations", "actions", "rewards", "terminals"):
            file.create_dataset(name, (10**12,), float, chunks=(1000,))
    assert "unpacks to more than" in cli.refuses("convert", "auto", "hollow.h5")
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 2**20)
    Path("bomb.csv.gz").write_bytes(gzip.compress(b"0" * 2**23))
    assert "unpacks to more than" in cli.refuses("convert", "auto", "bomb.csv.gz")


def mutated(content, dice):
    content = bytearray(content)
    for _ in range(dice.randint(1, 4)):
        at, other = dice.randrange(len(content) + 1), dice.randrange(len(content) + 1)
        pieces = [
            b"",
            b'"',
            b"\n",
            b",",
            b";",
            b"[",
            b"]",
            b"{",
            b"null",
            b"\xff",
            b"\0",
            b"-",
            b"1e999",
            dice.randbytes(1),
        ]
        content[at : at + dice.choice([0, 1, 1, 5, 40])] = dice.choice([*pieces, content[other : other + 20]])
    return bytes(content)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "format",
    [
        "log.csv",
        "vectors.csv",
        "log.jsonl",
        "log.json",
        "episodes.jsonl",
        "pickled",
        "rllib",
        "rlds",
        "npz",
        "log.parquet",
        "log.xlsx",
    ],
)
def test_fuzzed_files_give_only_our_own_errors(format):
    Path("source").mkdir()
    plain = {
        "vectors.csv": writers.table(format, lambda e, path: writers.frame(e, True).to_csv(path)),
        "log.jsonl": writers.table(
            format, lambda e, path: writers.frame(e, True).to_json(path, orient="records", lines=True)
        ),
    }
    source = (writers.WRITERS | plain)[format](writers.random_episodes([2, 3]), Path("source"))
    originals = {file: file.read_bytes() for file in sorted(Path("source").rglob("*")) if file.is_file()}
    dice, rounds, converted = random.Random(0), int(os.environ.get("FUZZ_ROUNDS", 100)), 0
    for _ in range(rounds):
        file = dice.choice(list(originals))
        file.write_bytes(mutated(originals[file], dice))
        with contextlib.suppress(CoilError):
            dataset = coil_tf.convert(source, out="data", overwrite=True)
            assert np.isfinite(dataset.rows.read(np.arange(dataset.steps))).all()
            converted += 1
        file.write_bytes(originals[file])
    assert converted < rounds
