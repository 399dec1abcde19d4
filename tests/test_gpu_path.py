"""What can be shown of the GPU path without a GPU."""

import numpy as np
import pytest
from helpers import linear_arrays

from coil_tf import Dataset
from coil_tf.backend import tf
from coil_tf.methods import planning
from coil_tf.methods.cloning import Cloner
from coil_tf.methods.graph import Compute
from coil_tf.methods.job import Job
from coil_tf.methods.rows import CachedRows
from coil_tf.methods.start import new_actor
from coil_tf.policies.actor import last_layer
from coil_tf.runs.session import Session

CASES = {"action": {"loss": "action"}, "likelihood": {"std": "learned"}, "discrete": {}}


def cloner(folder, case, xla=False):
    arrays = linear_arrays()
    if case == "discrete":
        arrays["actions"] = arrays["actions"][:, 0] > 0
    dataset = Dataset.from_arrays(**arrays)
    plan = planning.plan(dataset, CASES[case] | {"stage_steps": 20})
    start = new_actor(dataset, plan.settings)
    rows, session = CachedRows(dataset, start), Session(folder, 0, "")
    return Cloner(Job(dataset, plan.episodes, None, plan.settings, start, rows, session, Compute("float32", xla)))


def has_gpu_kernel(node):
    from tensorflow.python.framework.kernels import get_registered_kernels_for_op

    def admits(kernel):
        return all(node.attr[rule.name].type in rule.allowed_values.list.type for rule in kernel.constraint)

    return any(k.device_type in ("GPU", "DEFAULT") and admits(k) for k in get_registered_kernels_for_op(node.op).kernel)


@pytest.mark.skipif(not tf.test.is_built_with_cuda(), reason="this TensorFlow has no GPU kernels")
@pytest.mark.parametrize("case", CASES)
def test_every_op_has_a_gpu_kernel(tmp_path, case):
    policy = cloner(tmp_path, case)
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
    first, second = (last_layer(observations, policy.snapshot()) for policy in (compiled, plain))
    assert first == pytest.approx(second, abs=1e-4)
    assert plain.loop.function.experimental_get_tracing_count() == 1
