"""What can be shown of the GPU path without a GPU."""

import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import QUICK_FLAGS, linear_arrays, linear_dataset, plan_of, python, quick_run, same_weights

import coil_tf
from coil_tf import CoilError, Dataset
from coil_tf.base.backend import tf
from coil_tf.deploy import saved_model
from coil_tf.engine import compute, learning
from coil_tf.engine.cloning import Cloner
from coil_tf.engine.compute import Compute
from coil_tf.engine.job import Job
from coil_tf.engine.rows import CachedRows
from coil_tf.engine.session import Session
from coil_tf.engine.start import starting_actor

CASES = {"action": {"loss": "action"}, "likelihood": {"std": "learned"}, "discrete": {}}


def cloner(folder, case, xla=False):
    arrays = linear_arrays()
    if case == "discrete":
        arrays["actions"] = arrays["actions"][:, 0] > 0
    dataset = Dataset.from_arrays(**arrays)
    plan = plan_of(dataset, stage_steps=20, **CASES[case])
    start, rows, session = starting_actor(plan), CachedRows(dataset, dataset.spec), Session(folder, 0, "")
    policy, compute = coil_tf.Policy(start), Compute(xla=xla)
    return Cloner(Job(dataset, plan.episodes, plan.settings, start, policy, rows, session, compute, plan.method.hyper))


def has_gpu_kernel(node):
    from tensorflow.python.framework.kernels import get_registered_kernels_for_op

    def admits(kernel):
        return all(node.attr[rule.name].type in rule.allowed_values.list.type for rule in kernel.constraint)

    return any(k.device_type in ("GPU", "DEFAULT") and admits(k) for k in get_registered_kernels_for_op(node.op).kernel)


@pytest.mark.skipif(not tf.test.is_built_with_cuda(), reason="this TensorFlow has no GPU kernels")
@pytest.mark.parametrize("case", CASES)
def test_every_op_has_a_gpu_kernel(tmp_path, case):
    policy = cloner(tmp_path, case)
    policy.stage(np.arange(2))
    graphs = [
        f.get_concrete_function().graph.as_graph_def() for f in (policy.loop.function, policy.scores.traced.function)
    ]
    nodes = [n for g in graphs for n in (*g.node, *(n for function in g.library.function for n in function.node_def))]
    assert {"ResourceApplyAdam", "MatMul", "ResourceGather"} <= {node.op for node in nodes}
    assert {node.op for node in nodes if not has_gpu_kernel(node)} == set()
    assert not has_gpu_kernel(tf.compat.v1.NodeDef(op="StringJoin"))


@pytest.mark.parametrize("case", CASES)
def test_a_stage_gives_the_same_under_xla_and_is_traced_once(tmp_path, case):
    plain, compiled = cloner(tmp_path, case), cloner(tmp_path, case, xla=True)
    for episodes in (np.arange(2), np.arange(5)):
        assert compiled.stage(episodes) == pytest.approx(plain.stage(episodes), rel=1e-4)
    observations = linear_arrays()["observations"].astype("f")
    first, second = (policy.snapshot().parameters(observations) for policy in (compiled, plain))
    assert first == pytest.approx(second, abs=1e-4)
    assert plain.loop.function.experimental_get_tracing_count() == 1


def test_xla_is_for_gpus_unless_the_user_says_otherwise(monkeypatch):
    assert not compute.choose_compute("cpu").xla and compute.choose_compute("cpu", xla=True).xla
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: ["a GPU"])
    assert compute.choose_compute() == Compute("GPU", "float32", xla=True)
    assert not compute.choose_compute(xla=False).xla


def test_tf32_is_off_while_training_and_then_as_the_user_had_it():
    is_on, seen = tf.config.experimental.tensor_float_32_execution_enabled, []
    quick_run(linear_dataset(), method="bc", steps=1)
    assert is_on()
    coil_tf.train(linear_dataset(), method="bc", steps=1, callbacks=[lambda now: seen.append(is_on())])
    assert seen == [False] and is_on()


def test_an_export_is_checked_on_the_cpu_wherever_the_caller_is(pendulum_run, monkeypatch):
    from tensorflow.python.eager.context import context

    devices = []
    monkeypatch.setattr(saved_model, "verify", lambda *_, **__: devices.append(context().device_spec.device_type))
    with tf.device("GPU"):
        coil_tf.export(pendulum_run, out="model")
    assert devices == ["CPU"]


def test_training_and_every_export_work_with_deterministic_ops():
    linear_dataset().save("data")
    code = f"""
from coil_tf_cli.main import run
assert run(["train", "data", *{QUICK_FLAGS}]) == 0
assert all(run(["export", "--format", format]) == 0 for format in ("savedmodel", "onnx", "tflite"))
import tensorflow as tf
sample = tf.saved_model.load("runs/arrays-1/saved_model/2").signatures["sample"]
assert len(set(sample(observation=tf.zeros([9, 4]))["action"].numpy()[:, 0])) == 9
"""
    python(code, env=os.environ | {"TF_DETERMINISTIC_OPS": "1"})


def test_the_cache_is_sized_by_the_device(monkeypatch):
    devices = [
        SimpleNamespace(device_type=kind, memory_limit_bytes=size) for kind, size in (("CPU", 1e12), ("GPU", 9e3))
    ]
    monkeypatch.setattr(tf.compat.v1.Session, "list_devices", lambda session: devices)
    monkeypatch.setattr(tf.config.experimental, "get_memory_info", lambda device: {"current": 1000})
    assert Compute("GPU").memory() == 8000
    plan = plan_of(linear_dataset(), method="bc", steps=1)  # 10 kB of rows
    for device, streamed in (("CPU", False), ("GPU", True)):
        os.mkdir(device)
        session = Session(Path(device), 0, "")
        assert learning.learn(plan, starting_actor(plan), session, Compute(device))[1]["streamed"] == streamed


def exhausted(*arguments):
    raise tf.errors.ResourceExhaustedError(None, None, "OOM when allocating tensor")


@pytest.mark.parametrize("after_calls", [None, 3], ids=["while caching", "while training"])
def test_a_device_that_runs_out_of_memory_falls_back_to_streaming(monkeypatch, caplog, after_calls):
    dataset, gather, calls = linear_dataset(), CachedRows.gather, []
    cached = quick_run(dataset, alpha=1.0)

    def failing(rows, numbers):
        calls.append(numbers)
        return exhausted() if len(calls) > after_calls else gather(rows, numbers)

    monkeypatch.setattr(CachedRows, *(("gather", failing) if after_calls else ("__init__", exhausted)))
    run = quick_run(dataset, alpha=1.0)
    assert run.result["streamed"] and same_weights(run, cached) and run.stages == cached.stages
    assert "ran out of memory" in caplog.text


def test_a_device_too_small_even_for_streaming_gets_one_line(monkeypatch):
    monkeypatch.setattr(Cloner, "stage", exhausted)
    with pytest.raises(CoilError, match="ran out of memory; pass a smaller --batch-size"):
        quick_run(linear_dataset())
