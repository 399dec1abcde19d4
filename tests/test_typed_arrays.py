"""Words, choices, masks and costs in logs that are made of arrays."""

import json
import pickle
import runpy
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import writers
from gymnasium import spaces
from helpers import ROOT, linear_arrays, write_hdf5
from hypothesis import given, settings
from hypothesis import strategies as st

import coil_tf
from coil_tf import CoilError, Dataset
from coil_tf.base.trees import matching
from coil_tf.data.convert import BUNDLED, local_path
from coil_tf.logs.fields import Category, Mask

STEPS, LENGTH = 24, 6
ENDS = np.arange(STEPS) % LENGTH == LENGTH - 1
OBSERVATIONS = np.random.default_rng(0).normal(size=(STEPS, 2))
AMOUNTS = np.linspace(-1, 1, STEPS)
WORDS = np.array(["off", "heat", "kühl"] * 8)
CHOICES = np.arange(STEPS) % 3
ALLOWED = np.eye(4, dtype=np.int8)[CHOICES] | np.eye(4, dtype=np.int8)[(np.arange(STEPS) // 2) % 4]


def columns(**changes):
    usual = {"observations": OBSERVATIONS, "actions": AMOUNTS, "rewards": np.arange(STEPS) / 2, "terminals": ENDS}
    return {name: value for name, value in (usual | changes).items() if value is not None}


def each_leaf(function, tree):
    return {key: each_leaf(function, leaf) for key, leaf in tree.items()} if isinstance(tree, dict) else function(tree)


def flattened(tree, prefix=""):
    if not isinstance(tree, dict):
        return {prefix[1:]: tree}
    return {path: leaf for key, part in tree.items() for path, leaf in flattened(part, f"{prefix}/{key}").items()}


def in_episodes(arrays):
    return [each_leaf(lambda a, at=at: a[at : at + LENGTH], arrays) for at in range(0, STEPS, LENGTH)]


def through_hdf5(arrays, **options):
    stored = each_leaf(lambda array: array.astype(object) if array.dtype.kind == "U" else array, flattened(arrays))
    return coil_tf.convert(write_hdf5("log.h5", **stored), **options)


def through_npz(arrays, **options):
    np.savez("log.npz", **arrays)
    return coil_tf.convert("log.npz", **options)


def through_pickle(arrays, **options):
    Path("log.pkl").write_bytes(pickle.dumps(arrays))
    return coil_tf.convert("log.pkl", **options)


def through_episodes(arrays, **options):
    return Dataset.from_episodes(in_episodes(arrays), **options)


def through_json(arrays, **options):
    lines = (json.dumps(each_leaf(np.ndarray.tolist, episode)) for episode in in_episodes(arrays))
    Path("log.jsonl").write_text("\n".join(lines))
    return coil_tf.convert("log.jsonl", **options)


NESTING_READERS = [through_hdf5, through_pickle, through_episodes, through_json]
READERS = [*NESTING_READERS, through_npz]


def whole(dataset):
    return dataset.block_of(np.arange(len(dataset)))


@pytest.mark.parametrize(
    "pattern, found",
    [
        ("Valve", ["Valve [%]"]),
        ("valve (%)", ["Valve [%]"]),
        ("t (°c)", ["T [°C]"]),
        ("AUSSEN_temp", ["Außen-Temp (°C)"]),
        ("*temp", ["Außen-Temp (°C)"]),
        ("flow", ["flow"]),
        ("obs_1", ["obs[1]"]),
        ("温度", ["温度（℃）"]),
    ],
)
def test_names_match_whatever_their_case_punctuation_or_unit(pattern, found):
    names = ["Valve [%]", "T [°C]", "T [°F]", "Außen-Temp (°C)", "flow", "Flow [l/s]", "obs[0]", "obs[1]", "温度（℃）"]
    assert matching(names, [pattern], "--action") == found
    with pytest.raises(CoilError, match=r"'T' could mean T \[°C\], T \[°F\]"):
        matching(names, ["T"], "--action")
    with pytest.raises(CoilError, match="matches nothing"):
        matching(names, ["%"], "--action")


@pytest.mark.parametrize("read", READERS)
def test_actions_in_words_are_labels(read):
    dataset = read(columns(actions=WORDS))
    assert dataset.spec.labels == ("heat", "kühl", "off")
    assert dataset.episode(3)["actions"].tolist() == WORDS[-LENGTH:].tolist()


@settings(max_examples=10)
@given(st.lists(st.text("abÄ温 =", min_size=1, max_size=3).map(str.strip).filter(bool), min_size=2, max_size=9))
def test_any_words_come_back_from_any_container(words):
    for container in (list, tuple, np.array, pd.Series, pd.Categorical, lambda w: [word.encode() for word in w]):
        dataset = Dataset.from_arrays(np.eye(len(words)), container(words), episode_length=len(words))
        assert dataset.episode(0)["actions"].tolist() == words


@pytest.mark.parametrize("read", NESTING_READERS)
def test_an_action_may_mix_words_whole_numbers_and_amounts(read):
    dataset = read(columns(actions={"mode": WORDS, "door": 2 * CHOICES, "valve": AMOUNTS}))
    assert dataset.spec.choices == {"door": (0, 2, 4), "mode": ("heat", "kühl", "off")}
    actions = dataset.episode(0)["actions"]
    assert actions["mode"].tolist() == WORDS[:LENGTH].tolist() and actions["door"].tolist() == [0, 2, 4] * 2
    assert actions["valve"] == pytest.approx(AMOUNTS[:LENGTH])


def test_rows_that_mix_a_word_and_an_amount_keep_the_amount():
    rows = list(zip(WORDS.tolist(), AMOUNTS.tolist(), strict=True))
    frame = pd.DataFrame(rows, columns=["0", "1"])
    for actions in (rows, np.array(rows), frame, frame.to_numpy(), frame.to_records(index=False), (WORDS, AMOUNTS)):
        dataset = Dataset.from_arrays(**columns(actions=actions))
        assert dataset.spec.choices == {"0": ("heat", "kühl", "off")}
        assert whole(dataset).actions[:, 1] == pytest.approx(AMOUNTS)


def test_a_step_without_its_word_is_not_imitated():
    dataset = Dataset.from_arrays(**columns(actions=[None, "", np.nan, *WORDS[3:]]))
    assert dataset.spec.labels == ("heat", "kühl", "off") and dataset.unacted_rows.tolist() == [0, 1, 2]


def test_several_whole_numbers_are_choices_unless_told_otherwise_or_too_many():
    arrays = columns(actions=np.c_[CHOICES, CHOICES > 0])
    assert Dataset.from_arrays(**arrays).spec.choices == {"action[0]": (0, 1, 2), "action[1]": (0, 1)}
    assert Dataset.from_arrays(**arrays, action_type="continuous").spec.choices == {}
    assert Dataset.from_arrays(np.eye(65), np.arange(130).reshape(65, 2), episode_length=5).spec.choices == {}
    with pytest.raises(CoilError, match="at most 10,000 different words"):
        Dataset.from_arrays(np.ones(10_001), [f"w{i}" for i in range(10_001)], episode_length=5)


@pytest.mark.parametrize("storage", ["hdf5", "arrow"])
@pytest.mark.parametrize(
    "space, actions, choices",
    [
        (spaces.MultiDiscrete([4, 2]), np.c_[CHOICES, 0 * CHOICES], {"action[0]": (0, 1, 2, 3), "action[1]": (0, 1)}),
        (spaces.MultiBinary(2), np.zeros((STEPS, 2), np.int8), {"action[0]": (0, 1), "action[1]": (0, 1)}),
        (spaces.Box(0, 9, (2,), np.int64), np.c_[CHOICES, CHOICES], {}),
        (
            spaces.Dict(door=spaces.Discrete(5, start=-1), mode=spaces.Text(9), valve=spaces.Box(-1, 1)),
            {"door": CHOICES, "mode": ["on", "off"] * 12, "valve": AMOUNTS[:, None].astype(np.float32)},
            {"door": (-1, 0, 1, 2, 3), "mode": ("off", "on")},
        ),
    ],
)
def test_minari_declares_the_choices(tmp_path, storage, space, actions, choices):
    episode = {"obs": np.ones((STEPS + 1, 2), np.float32), "act": actions, "rew": np.ones(STEPS)}
    held = writers.minari_dataset([episode], tmp_path / "store", storage, spaces.Box(0, 1, (2,)), space)
    assert coil_tf.convert("log-v0").spec.choices == coil_tf.load_dataset(held).spec.choices == choices


@pytest.mark.parametrize("read", NESTING_READERS)
def test_observations_in_few_words_are_categories(read):
    same = np.array(["reach the door"] * STEPS)
    dataset = read(columns(observations={"x": OBSERVATIONS, "state": WORDS, "mission": same}))
    assert dataset.spec.observation_size == 2
    assert dataset.spec.extras.categories == (Category("state", ("heat", "kühl", "off")),)
    assert whole(dataset).extras[:, 0].tolist() == [2, 0, 1] * 8
    assert "Skipped observations that are images or text: mission." in dataset.notes


def test_words_that_are_not_there_at_every_step_are_skipped():
    assert Dataset.from_arrays(**columns(observations={"x": OBSERVATIONS, "axes": ["x", "y"]})).spec.extras.size == 0
    episodes = in_episodes(columns(observations={"x": OBSERVATIONS, "state": WORDS}))
    del episodes[2]["observations"]["state"]
    assert Dataset.from_episodes(episodes).spec.extras.size == 0


def test_free_text_is_skipped_unless_it_is_asked_for():
    observations = {"x": np.arange(2000.0), "remark": [f"note {i}" for i in range(2000)]}
    assert Dataset.from_arrays(observations, np.ones(2000), episode_length=9).spec.extras.size == 0
    few = {name: values[:50] for name, values in observations.items()}
    assert Dataset.from_arrays(few, np.ones(50), episode_length=9).spec.extras.size == 0
    with pytest.raises(CoilError, match="remark has more than .* the limit for a category"):
        Dataset.from_arrays(observations, np.ones(2000), episode_length=9, observation="x,remark")


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize("name, options", [("action_mask", {}), ("legal", {"mask": "legal"})])
def test_a_mask_beside_the_arrays(read, name, options):
    dataset = read(columns(actions=CHOICES, **{name: ALLOWED}), **options)
    assert dataset.spec.extras.masks == (Mask(name, "action", (0, 1, 2, 3)),) and dataset.spec.labels == (0, 1, 2, 3)
    assert dataset.spec.observation_size == 2 and np.array_equal(whole(dataset).extras, ALLOWED)


def test_a_mask_in_a_dict_observation_stays_there_and_follows_its_rows():
    order = np.argsort(np.arange(STEPS) % LENGTH, kind="stable")
    observations = {"action_mask": ALLOWED[order], "x": OBSERVATIONS[order]}
    block = whole(Dataset.from_arrays(observations, CHOICES[order], episode_ids=order // LENGTH))
    assert np.array_equal(block.observations[:, :4], ALLOWED) and np.array_equal(block.extras, ALLOWED)
    arrays = each_leaf(lambda array: array[order], columns(actions=CHOICES, action_mask=ALLOWED))
    assert np.array_equal(whole(through_npz(arrays | {"episode": order // LENGTH})).extras, ALLOWED)


def test_masks_by_action_and_by_label():
    arrays = columns(actions={"door": CHOICES, "valve": AMOUNTS}, action_mask={"door": ALLOWED})
    spec = through_hdf5(arrays).spec
    assert spec.extras.masks == (Mask("action_mask/door", "door", (0, 1, 2, 3)),)
    assert spec.choices == {"door": (0, 1, 2, 3)}
    flags = {"may_off": WORDS == "off", "may_kühl": WORDS == "kühl", "may_heat": np.ones(STEPS)}
    dataset = through_npz(columns(actions=WORDS, **flags), mask="may_*")
    assert dataset.spec.extras.masks[0].columns == ("may_heat", "may_kühl", "may_off")
    assert whole(dataset).extras[:3].tolist() == [[1, 0, 1], [1, 0, 0], [1, 1, 0]]


@pytest.mark.parametrize(
    "actions, mask, problem",
    [
        (CHOICES, 1 - ALLOWED, "forbids 100% of the logged choices"),
        (CHOICES, ALLOWED[:, :2], "2 values a step for the choices 0, 1, 2"),
        (CHOICES, ALLOWED * 3, "other than 0 and 1"),
        (AMOUNTS, ALLOWED, "continuous, not discrete"),
    ],
)
def test_a_mask_that_does_not_fit_warns_or_if_asked_for_is_refused(actions, mask, problem):
    arrays = columns(actions=actions, action_mask=mask)
    dataset = through_npz(arrays)
    assert dataset.spec.extras.size == 0 and problem in dataset.warnings[0]
    with pytest.raises(CoilError, match=f"log.npz: .*{problem}"):
        through_npz(arrays, mask="action_mask")


@pytest.mark.parametrize("read", READERS)
def test_costs_are_rewards_with_their_sign_turned(read):
    spent = np.arange(STEPS, dtype=float)
    for dataset in (read(columns(rewards=None, costs=spent)), read(columns(fuel=spent), cost="Fuel")):
        assert dataset.costs and dataset.returns.tolist() == [-15, -51, -87, -123]
    assert not read(columns(costs=spent)).costs
    assert "will be maximised" in read(columns(costs=spent), reward="costs").warnings[0]


def test_one_cost_an_episode_is_its_score():
    episodes = [episode | {"cost": 10 + index} for index, episode in enumerate(in_episodes(columns(rewards=None)))]
    for dataset in (through_pickle(episodes), through_npz(columns(rewards=None, costs=np.arange(10, 14)))):
        assert dataset.costs and dataset.returns.tolist() == [-10, -11, -12, -13]


@pytest.mark.parametrize("read", READERS)
def test_a_score_that_changes_every_step_is_refused(read):
    with pytest.raises(CoilError, match="changes from step to step.*--reward or --cost"):
        read(columns(grade=AMOUNTS), score="grade")
    for grade in (np.repeat([4.0, 3, 2, 1], LENGTH), np.repeat([4.0, 3, 2, 1], LENGTH) * ENDS):
        assert read(columns(grade=grade), score="grade").returns.tolist() == [4, 3, 2, 1]


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize("option, value", [("time", "t"), ("episode_every", "1d"), ("sheet", "a"), ("separator", ";")])
def test_options_for_tables_are_refused(read, option, value):
    with pytest.raises(CoilError, match=f"--{option.replace('_', '-')} does not apply"):
        read(columns(), **{option: value})


def test_options_are_honoured_where_they_can_be():
    assert through_episodes(columns(), episode_length=4).lengths.tolist() == [4, 2] * 4
    assert through_npz(columns(terminals=None, tick=np.arange(STEPS) % 8), step="tick").lengths.tolist() == [8] * 3
    arrays = columns(terminals=None, site=np.arange(STEPS) // 12, day=np.arange(STEPS) // 4 % 3)
    assert through_npz(arrays, episode="site,day").lengths.tolist() == [4] * 6
    with pytest.raises(CoilError, match="--split does not apply to the format npz"):
        through_npz(columns(), split="train")


@pytest.mark.parametrize("flag", ["timeouts", "terminals"])
@pytest.mark.parametrize("spelling", ["infos/goal", "infos.goal", "infos", "goal"])
def test_a_nested_goal_joins_the_observation(flag, spelling):
    arrays = columns(terminals=0 * ENDS, timeouts=0 * ENDS, infos={"goal": -OBSERVATIONS}) | {flag: ENDS}
    dataset = through_hdf5(arrays, observation=f"observations,{spelling}")
    assert len(dataset) == 4 and whole(dataset).observations == pytest.approx(np.c_[OBSERVATIONS, -OBSERVATIONS])
    assert "--observation observations,infos/goal adds it" in " ".join(through_hdf5(arrays).notes)
    with pytest.raises(CoilError, match="matches nothing; choose from .*infos/goal"):
        through_hdf5(arrays, observation="observations,target")


def test_flags_that_stay_up_at_a_mazes_goal_end_nothing():
    arrays = columns(terminals=np.arange(STEPS) % LENGTH > 2, timeouts=ENDS, infos={"goal": OBSERVATIONS})
    assert through_hdf5(arrays).lengths.tolist() == [LENGTH] * 4


@pytest.mark.parametrize("text", ["[" * 200_000, "[" * 40 + "]" * 40])
def test_deep_brackets_name_the_limit(cli, text):
    Path("deep.json").write_text(text)
    assert "deep.json: values are nested more than 32 deep" in cli.refuses("inspect", "deep.json")


def test_only_a_changed_reading_changes_a_fingerprint(monkeypatch):
    assert (
        coil_tf.load_dataset("demo").source["fingerprint"]
        == "aee24ffc9b949a8032761787318fcfc9dc56590f23d55f3f3e54b1c3b8980b19"
    )
    first = through_npz(columns())
    monkeypatch.setattr("coil_tf.logs.readers.npz.REVISION", 99)
    assert coil_tf.convert("log.npz").path != first.path


def test_inspect_stores_no_dataset_and_the_log_is_still_found(cli, tmp_path, monkeypatch):
    Path("temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    write_hdf5("log.h5", **linear_arrays(episodes=2, length=30))
    assert Path(cli.json("inspect", "log.h5")["path"]) == tmp_path / "log.h5"
    paths = [cli.json("inspect", "log.h5", "--episode-length", length)["path"] for length in (5, 10)]
    assert cli.json("inspect")["episodes"] == cli.json("inspect", "log")["episodes"] == 6
    assert not list(tmp_path.rglob("*.tfrecord")) and not list(Path("temporary").iterdir())
    monkeypatch.chdir("temporary")
    assert [len(coil_tf.load_dataset(source)) for source in (None, "log", paths[-1])] == [6, 6, 6]


def test_an_inspected_log_that_is_gone_is_named(cli):
    cli("inspect", write_hdf5("log.h5", **linear_arrays()))
    Path("log.h5").unlink()
    assert "log.h5: was inspected but not converted, and is gone" in cli.refuses("inspect")


def test_a_dataset_in_the_cache_goes_by_the_users_file(tmp_path):
    dataset = through_npz(columns())
    assert dataset.origin == coil_tf.load_dataset("log").origin == tmp_path / "log.npz"
    assert dataset.save("mine").origin == Path("mine") and coil_tf.load_dataset("demo").origin == Path("demo")
    assert Dataset.from_arrays(**columns()).origin == Path("arrays")


@pytest.mark.parametrize(
    "text",
    [
        "Date,Cost\n2026-03-02,2.5\n2026-03-01,1\n2026-03-04,4\n2026-03-03,3\n2026-03-05,9\n",
        "Datum;Energiekosten [€]\n01.03.2026;1\n02.03.2026;2,5\n03.03.2026;3\n04.03.2026;4\n",
        "Day,Total cost,Hours\n3/1/2026,1,8\n3/2/2026,2.5,8\n3/3/2026,3,8\n3/4/2026,4,8\n",
        "When,Cost\n1 March 2026,1\n2 March 2026,2.5\n3 March 2026,3\n4 March 2026,4\n",
        "Cost\n1\n2.5\n3\n4\n",
    ],
)
@pytest.mark.parametrize("spelling", ["2026-03-0{}", "2026-03-0{}T06:00", "0{}.03.2026"])
def test_a_file_of_costs_goes_by_dates_in_any_spelling(text, spelling):
    Path("costs.csv").write_text(text, encoding="utf-8")
    days = np.repeat([spelling.format(day) for day in (1, 2, 3, 4)], LENGTH)
    dataset = Dataset.from_arrays(OBSERVATIONS, AMOUNTS, episode_ids=days, scores_file="costs.csv")
    assert dataset.costs and dataset.returns.tolist() == [-1, -2.5, -3, -4]


@pytest.mark.parametrize(
    "ids, rows, problem",
    [
        (["2026-03-01", "2026-03-14"], "13.03.2026,1\n14.03.2026,2", "no score for the episodes 2026-03-01"),
        (["2026-03-13", "2026-03-14"], "13.03.2026,1\n13.3.2026,1\n14.03.2026,2", "scores an episode twice"),
        (["a", "b"], "13.03.2026,1\n14.03.2026,2", "goes by dates, but the log's episodes do not"),
    ],
)
def test_dates_that_do_not_fit_are_refused(ids, rows, problem):
    Path("costs.csv").write_text(f"Date,Cost\n{rows}\n")
    with pytest.raises(CoilError, match=f"costs.csv: .*{problem}"):
        Dataset.from_arrays(OBSERVATIONS, AMOUNTS, episode_ids=np.repeat(ids, 12), scores_file="costs.csv")


def test_the_bundled_plant_log_is_what_its_script_writes(monkeypatch):
    bundled = {name: BUNDLED[name].read_text("utf-8") for name in ("demo-plant", "demo-plant-tomorrow")}
    for name in bundled:
        monkeypatch.setitem(BUNDLED, name, Path(f"{name}.csv"))
    runpy.run_path(str(ROOT / "scripts" / "make_plant.py"))["main"]()
    assert {name: local_path(name).read_text("utf-8") for name in bundled} == bundled


def test_the_bundled_plant_log_takes_its_options_every_time():
    for action, size in (("Compressor,Booster", 2), ("Compressor", 1)):
        dataset = coil_tf.load_dataset("demo-plant", action=action)
        assert (len(dataset), dataset.spec.action_size, dataset.costs) == (141, size, True)


def test_both_stretches_of_a_day_with_a_hole_take_its_cost():
    days = np.arange("2025-05-05", "2025-09-22", dtype="datetime64[D]").tolist()
    Path("bills.csv").write_text("Date,Cost\n" + "".join(f"{day:%m/%d/%Y},{n}\n" for n, day in enumerate(days)))
    dataset = coil_tf.load_dataset("demo-plant", action="Compressor,Booster", scores_file="bills.csv")
    assert dataset.costs and (-dataset.returns).tolist() == sorted([*range(140), 60])
