"""Do the limits hold? Every runtime steps through random rows, with gaps, wild values and unseen words among them.

    python benchmarks/limits.py [--rows 1000000] [--runtimes predict,onnx]

The policy has random weights, so it asks for another action at every step. The limits are checked here in plain NumPy
and float64, on the values that a user receives.
"""

import argparse
import dataclasses
import logging
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import coil_tf
from coil_tf.base.backend import tf
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import Category, Extras, Field
from coil_tf.policies.actor import Actor
from coil_tf.policies.design import Design
from coil_tf.policies.encoder import Encoder
from coil_tf.policies.heads.mixed import Mixed
from coil_tf.policies.inputs import Inputs
from coil_tf.policies.limits.checking import check_limits
from coil_tf.policies.limits.options import Limits
from coil_tf.policies.memory import state_size

RUNTIMES = ("predict", "controller", "savedmodel", "onnx", "tflite")
SENSORS, ACTIONS = ["Room", "Outside"], ("Fan", "Valve", "Heat", "Cool", "Stage", "Mode")
SPEC = Spec(
    tuple(Field(name, 1) for name in SENSORS),
    ACTIONS,
    (0.0, 0.0, 16.0, 18.0, 0.0, 0.0),
    (100.0, 100.0, 24.0, 28.0, 4.0, 2.0),
    extras=Extras((Category("Door", ("open", "shut")),)),
    choices={"Stage": (0, 1, 2, 4), "Mode": ("auto", "eco", "safe")},
)
LIMITS = Limits(
    max_change=("Fan=40", "Valve=20", "Stage=2"),
    min_hold=("Stage=3",),
    rule=(
        "Fan = 0 if Fan < 30 else Fan",
        "Valve = 0 if Fan == 0 else Valve",
        "Heat = 16 if Door == 'open' or Room > 28 else Heat",
        "Heat = min(Heat, Cool - 2)",
        "Mode = Mode if familiar else 'safe'",
    ),
)
ROUNDING = 2e-6  # of float32, for a difference of two set points

Actions = dict[str, np.ndarray]  # by name, [steps, machines]


def random_policy() -> Actor:
    seen = np.array([[10, 10], [20, 20], [30, 30]], np.float32)
    inputs = Inputs(SPEC, seen[1], np.full(2, 0.2, np.float32), seen=seen)
    design, random = Design(inputs, Encoder((16,)), Mixed(SPEC, (0.0,) * 4)), np.random.default_rng(0)
    weights = (random.normal(0, 0.5, shape).astype(np.float32) for layer in design.layers for shape in layer.shapes)
    design = dataclasses.replace(design, limits=LIMITS)
    check_limits(design.limiter)
    return Actor(design, tuple(weights))


def random_rows(steps: int, machines: int) -> Actions:
    """Readings stay for a few steps now and then, so that the policy gets to where it is heading."""
    random, shape = np.random.default_rng(1), (steps, machines)
    source = np.maximum.accumulate(np.where(random.random(shape) < 0.4, np.arange(steps)[:, None], 0))
    rows = {name: np.take_along_axis(random.uniform(10, 30, shape).round(2), source, 0) for name in SENSORS}
    for values in rows.values():
        is_odd = random.random(shape) < 0.05
        values[is_odd] = random.choice([np.nan, np.nan, -9999, 150, 1e30], is_odd.sum())
    return rows | {"Door": random.choice(np.array(["shut"] * 7 + ["open", "ajar", ""], object), shape)}


def run(runtime: str, actor: Actor, rows: Actions) -> Actions:
    """Return a runtime's actions, and where it says that a limit acted."""
    steps, machines = rows["Door"].shape
    if runtime == "predict":
        table = pd.DataFrame({name: values.ravel() for name, values in rows.items()})
        answer = coil_tf.predict(actor, table.assign(episode=np.tile(np.arange(machines), steps))).to_pandas()
        return {name: answer[name].to_numpy().reshape(steps, machines) for name in (*ACTIONS, "limited")}
    if runtime == "controller":
        series = [actor.controller()({name: own[:, one] for name, own in rows.items()}) for one in range(machines)]
        return {name: np.column_stack([own[name] for own in series]) for name in ACTIONS}
    with tempfile.TemporaryDirectory() as folder:
        step, answers = load_export(runtime, coil_tf.export(actor, runtime, Path(folder, "policy"))), []
        state = np.zeros((machines, state_size(actor.design)), np.float32)
        for index in range(steps):
            observation = np.column_stack([rows[name][index] for name in SENSORS]).astype(np.float32)
            outputs = step({"observation": observation, "Door": rows["Door"][index], "state": state})
            answers.append({name: np.array(output) for name, output in outputs.items()})
            state = answers[-1]["state"]
    actions = {name: np.array([answer[name] for answer in answers]) for name in (*ACTIONS, "limited")}
    words = np.array([word.decode() if isinstance(word, bytes) else word for word in actions["Mode"].flat])
    return actions | {"Mode": words.reshape(steps, machines), "limited": actions["limited"].max(-1) > 0}


def load_export(runtime: str, path: Path) -> Callable[[Actions], Mapping[str, Any]]:
    if runtime == "onnx":
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.log_severity_level, options.intra_op_num_threads = 3, 1
        session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
        keys = [output.name.removeprefix("next_") for output in session.get_outputs()]
        return lambda feeds: dict(zip(keys, session.run(None, feeds), strict=True))
    if runtime == "tflite":
        from ai_edge_litert.interpreter import Interpreter

        runner = Interpreter(f"{path}.all-inputs").get_signature_runner()
        return lambda feeds: runner(**feeds | {"Door": np.char.encode(feeds["Door"].astype(str))})
    model = tf.saved_model.load(str(path))
    return lambda feeds: model.signatures["all_inputs"](**{name: tf.constant(own) for name, own in feeds.items()})


def count_breaches(rows: Actions, actions: Actions, may_wait: bool) -> dict[str, int]:
    """Count the steps that break each limit. An export `may_wait` with an action until it has had a row without NaN."""
    fan, valve, heat, cool, stage = (actions[name].astype(np.float64) for name in ACTIONS[:5])
    has_gap = np.isnan([rows[name] for name in SENSORS]).any(0)
    is_waiting = np.logical_and.accumulate(has_gap) & may_wait
    stage = np.where(is_waiting, np.nan, stage)
    is_strange = np.any([np.abs(rows[name] - 20) > 12.01 for name in SENSORS], 0) | (rows["Door"] == "ajar")
    switches = np.abs(np.diff(stage, axis=0)) > 0
    breaches = {
        "an action within its bounds": ~is_waiting
        & ~((fan >= 0) & (fan <= 100) & (valve >= 0) & (valve <= 100) & (heat >= 16) & (cool <= 28)),
        "one of the stages": ~is_waiting & ~np.isin(stage, (0, 1, 2, 4)),
        "Fan by 40": np.abs(np.diff(fan, axis=0)) > 40 + 4 * ROUNDING,
        "Valve by 20": np.abs(np.diff(valve, axis=0)) > 20 + 4 * ROUNDING,
        "Stage by 2": np.abs(np.diff(stage, axis=0)) > 2,
        "Stage for 3 steps": switches[2:] & (switches[1:-1] | switches[:-2]),
        "Fan off or at least 30": (fan > 0) & (fan < 30),
        "Valve shut without Fan": (fan == 0) & (valve != 0),
        "Heat low when open or hot": ((rows["Door"] == "open") | (rows["Room"] > 28)) & (heat != 16),
        "Heat below Cool": heat > cool - 2 + ROUNDING,
        "safe when unfamiliar": (is_strange | (has_gap & may_wait)) & (actions["Mode"] != "safe"),
    }
    return {name: int(found.sum()) for name, found in breaches.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--runtimes", default=",".join(RUNTIMES))
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    actor, rows, broken = random_policy(), random_rows(1000, max(1, arguments.rows // 1000)), 0
    for runtime in arguments.runtimes.split(","):
        started = time.process_time()
        actions = run(runtime, actor, rows)
        breaches = {
            name: count for name, count in count_breaches(rows, actions, runtime in RUNTIMES[2:]).items() if count
        }
        seen = f"{actions['Fan'].size:,} rows, fan off in {np.mean(actions['Fan'] == 0):.0%}"
        print(
            f"{runtime:<11} {seen}, {time.process_time() - started:.0f} CPU s, broken: {breaches or 'none'}", flush=True
        )
        broken += len(breaches)
    raise SystemExit(bool(broken))


if __name__ == "__main__":
    main()
