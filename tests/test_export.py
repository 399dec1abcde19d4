import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from helpers import linear_arrays, python, quick_run

import coil_tf
from coil_tf import CoilError, Dataset
from coil_tf.base.backend import keras, tf
from coil_tf.base.plugins import names_in
from coil_tf.base.records import read_records
from coil_tf.policies.tensorflow_ops import ExportOps

ARRAYS = linear_arrays(low=[0, -0.01], high=[100, 0.01], offset=1000)
OBSERVATIONS = ARRAYS["observations"][:100].astype("f")
# What the model server itself does with a model and a request.
SERVER = """
import json, sys
import tensorflow as tf
from tensorflow_serving.apis import predict_pb2
with tf.compat.v1.Session(graph=tf.Graph()) as session:
    model = tf.compat.v1.saved_model.load(session, ["serve"], sys.argv[1])
    for path in sys.argv[2:]:
        request = predict_pb2.PredictRequest.FromString(open(path, "rb").read())
        signature = model.signature_def[request.model_spec.signature_name]
        assert set(signature.inputs) == set(request.inputs)
        feeds = {signature.inputs[name].name: tf.make_ndarray(value) for name, value in request.inputs.items()}
        print(json.dumps(session.run(signature.outputs["action"].name, feeds).tolist()))
assert not {"coil_tf", "tensorflow_probability"} & set(sys.modules)
"""
CORE_OPS = {
    "AddV2", "AssignVariableOp", "BiasAdd", "ConcatV2", "Const", "DisableCopyOnRead", "Exp", "Identity", "MatMul",
    "Maximum", "MergeV2Checkpoints", "Minimum", "Mul", "NoOp", "Pack", "Placeholder", "RandomStandardNormal",
    "ReadVariableOp", "Relu", "Reshape", "RestoreV2", "SaveV2", "Select", "Shape", "ShardedFilename",
    "StatefulPartitionedCall", "StaticRegexFullMatch", "StringJoin", "Sub", "Tanh", "VarHandleOp", "VarIsInitializedOp",
}  # fmt: skip


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    named = {"arm/pos": ARRAYS["observations"][:, :3], "Load (kg)": ARRAYS["observations"][:, 3]}
    frame = {"episode": np.arange(360) // 30, "obs": ARRAYS["observations"].tolist(), "reward": ARRAYS["rewards"]}
    high = ARRAYS["actions"][:, 0] > 50
    datasets = {
        "continuous": (Dataset.from_arrays(**ARRAYS | {"observations": named}), {}),
        "learned std": (Dataset.from_arrays(**ARRAYS), {"std": "learned", "hidden": [32, 16, 8]}),
        "unsquashed": (Dataset.from_arrays(**ARRAYS), {"method": "awr", "steps": 100}),
        "plan": (Dataset.from_arrays(**ARRAYS), {"chunk": 4, "hidden": [8]}),
        "flow": (Dataset.from_arrays(**ARRAYS), {"head": "flow", "history": 2, "hidden": [8]}),
        "numbers": (Dataset.from_dataframe(frame | {"action": np.where(high, 7, -2)}, action_type="discrete"), {}),
        "mixed": (
            Dataset.from_dataframe(frame | {"action_gear": 1 * high, "action_speed": ARRAYS["actions"][:, 1]}),
            {},
        ),
        "words": (Dataset.from_dataframe(frame | {"action": np.where(high, "öffnen", "close")}), {}),
    }
    return {
        name: quick_run(data, tmp_path_factory.mktemp("run"), **options) for name, (data, options) in datasets.items()
    }


def runner(run, format):
    if format == "keras":
        run.policy.save("policy.keras")
        return keras.saving.load_model("policy.keras", safe_mode=True).act
    if format == "tf-agents":
        pytest.importorskip("gin", reason="TF-Agents is not installed")
        if run.actor.spec.discrete and isinstance(run.actor.spec.labels[0], str):
            with pytest.raises(CoilError, match="no actions that are words"):
                coil_tf.to_tf_agents(run)
            pytest.skip("TF-Agents has no actions that are words")
        policy = coil_tf.to_tf_agents(run)
        from tf_agents.trajectories import restart

        return lambda batch: policy.action(restart(tf.constant(batch), len(batch))).action
    path = coil_tf.export(run, format, "exported")
    if format == "onnx":
        import onnxruntime

        session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
        return lambda batch: session.run(["action"], {"observation": batch})[0]
    if format == "tflite":
        from ai_edge_litert.interpreter import Interpreter

        signature = Interpreter(str(path)).get_signature_runner()
        return lambda batch: signature(observation=batch)["action"]
    model = tf.saved_model.load(str(path))
    return lambda batch: model.signatures["serving_default"](observation=tf.constant(batch))["action"].numpy()


@pytest.mark.parametrize("format", ["keras", "savedmodel", "onnx", "tflite", "tf-agents"])
@pytest.mark.parametrize(
    "kind", ["continuous", "learned std", "unsquashed", "plan", "flow", "numbers", "mixed", "words"]
)
def test_each_runtime_acts_as_the_policy_does(runs, kind, format):
    actor, runtime = runs[kind].actor, runner(runs[kind], format)

    def act(batch):
        return np.asarray(runtime(batch))

    for batch in (OBSERVATIONS, OBSERVATIONS[:1], OBSERVATIONS[:7]):
        if actor.spec.discrete:
            assert [a.decode() if isinstance(a, bytes) else a for a in act(batch)] == actor(batch).tolist()
        else:
            assert (np.abs(act(batch) - actor(batch)) < 1e-4 * np.array([100, 0.02])).all()
    if actor.spec.discrete:
        assert len(set(actor(OBSERVATIONS))) == 2
    else:
        extreme = act(np.float32([[1e6] * 4, [-1e6] * 4, [3e38] * 4])).astype(float)
        assert (extreme >= actor.spec.low).all() and (extreme <= actor.spec.high).all()


def test_those_kinds_cover_every_head(runs):
    kinds = {run.actor.design.head.to_json()["kind"] for run in runs.values()}
    assert kinds | {"rotating", "rotating-plan"} == set(names_in("policies/heads"))  # test_rotations.py has those two


def test_sampled_choices_follow_their_probabilities(runs):
    policy, row = runs["words"].policy, np.full((1, 4), 1000, "f")
    sample = tf.saved_model.load(str(coil_tf.export(policy, out="model"))).signatures["sample"]
    drawn = sample(observation=tf.constant(row.repeat(4000, 0)))["action"].numpy()
    assert (drawn == b"close").mean() == pytest.approx(float(policy(row).probs_parameter()[0, 0]), abs=0.05)


def test_the_model_runs_as_a_server_loads_it(runs):
    apis = pytest.importorskip(
        "tensorflow_serving.apis.prediction_log_pb2", reason="tensorflow-serving-api is not installed"
    )
    from tensorflow.core.protobuf.saved_model_pb2 import SavedModel

    actor, path = runs["continuous"].actor, coil_tf.export(runs["continuous"], out="model")
    record, *_ = read_records(path / "assets.extra" / "tf_serving_warmup_requests")
    requests = [apis.PredictionLog.FromString(record).predict_log.request]
    seven = OBSERVATIONS[:7]
    for name, inputs in (
        ("serving_default", {"observation": seven}),
        ("by_name", {"arm_pos": seven[:, 1:], "Load_kg": seven[:, 0]}),
        ("sample", {"observation": seven[:1].repeat(50, 0)}),
    ):
        tensors = {key: tf.make_tensor_proto(value) for key, value in inputs.items()}
        requests.append(type(requests[0])(model_spec={"signature_name": name}, inputs=tensors))
    for index, request in enumerate(requests):
        Path(str(index)).write_bytes(request.SerializeToString())
    warm_up, default, by_name, sampled = map(json.loads, python(SERVER, path, *range(4)).stdout.splitlines())
    assert np.shape(warm_up) == (1, 2) and default == by_name and np.allclose(default, actor(seven), atol=1e-2)
    assert len(np.unique(sampled, axis=0)) == 50 and np.min(sampled, 0)[0] >= 0
    graph = SavedModel.FromString((path / "saved_model.pb").read_bytes()).meta_graphs[0]
    assert {op.name for op in graph.meta_info_def.stripped_op_list.op} <= CORE_OPS
    assert not any(
        "_XlaMustCompile" in f.attr and f.attr["_XlaMustCompile"].b for f in graph.graph_def.library.function
    )


def test_export_numbers_its_versions_and_says_how_to_serve(cli, runs):
    run = runs["continuous"]
    cli("export", run.path, "--out", "my models/policy")
    serve, request = (
        shlex.split(line) for line in cli("export", run.path, "--out", "my models/policy").out.splitlines()[2::2]
    )
    assert sorted(entry.name for entry in Path("my models/policy").iterdir()) == ["1", "2"]
    assert f"--model_base_path={Path('my models/policy').resolve()}" in serve
    assert coil_tf.load_policy("my models/policy")(json.loads(request[2])["instances"]).shape == (1, 2)
    card = json.loads(Path("my models/policy/2/assets.extra/card.json").read_text())
    assert [(i["name"], i["first_column"], i["size"]) for i in card["observation"]] == [
        ("Load (kg)", 0, 1),
        ("arm/pos", 1, 3),
    ]
    assert card["dataset"]["checksum"] == run.data["checksum"] and card["settings"] == run.settings


def test_an_export_that_disagrees_is_not_written(runs, monkeypatch):
    monkeypatch.setattr(ExportOps, "relu", lambda ops, x: x)
    for format in ("savedmodel", "tflite"):
        with pytest.raises(CoilError, match="would not act as the policy does"):
            coil_tf.export(runs["continuous"], format, f"out/{format}")
    assert not [path for path in Path("out").rglob("*") if path.is_file()]


def test_a_file_is_replaced_only_when_asked(cli, runs):
    Path("mine.onnx").write_text("mine")
    assert "--overwrite" in cli.refuses("export", runs["words"].path, "--format", "onnx", "--out", "mine.onnx")
    assert Path("mine.onnx").read_text() == "mine"
