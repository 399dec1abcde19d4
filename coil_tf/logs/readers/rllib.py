"""RLlib's offline output: JSON lines of sample batches, or Parquet with packed observations."""

import base64
import io
import re
from collections.abc import Container, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.base.trees import leaves
from coil_tf.logs import unpickle
from coil_tf.logs.keys import stacked
from coil_tf.logs.log import Hint, Log
from coil_tf.logs.named import log_from_columns
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.packing import unpacked_head
from coil_tf.logs.sources import files_in, head

FORMATS = ("rllib",)
TURN = 110
REVISION = 3
COLUMNS = ("obs", "new_obs", "actions", "rewards", "eps_id", "agent_index", "dones", "terminateds", "truncateds")
POLICY_TRACE = "action_dist_inputs"  # only a policy of RLlib's own writes it; people's converters use their own units


def _files(path: Path) -> list[Path]:
    return [file for file in files_in(path) if re.search(r"\.(json|parquet)", file.name)] if path.is_dir() else [path]


def recognises(path: Path) -> bool:
    if not (files := _files(path)):
        return False
    if head(files[0], 4) == b"PAR1":
        import pyarrow.parquet as pq

        types = {field.name: str(field.type) for field in pq.read_schema(files[0])}
        return types == {"item": "binary"} or ("eps_id" in types and "string" in types.get("obs", ""))
    return bool(re.search(rb'"type":\s*"(Sample|MultiAgent)Batch"', unpacked_head(files[0], 2**24).split(b"\n")[0]))


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Log:
    batches = [batch for file in _files(path) for batch in _batches(file, options)]
    if not batches:
        raise CoilError("holds no sample batches; check that the log was written to its end")
    columns: dict[str, Any] = {}
    for name in (name for name in COLUMNS if all(name in batch for batch in batches)):
        parts = [leaves(stacked(batch[name])) for batch in batches]
        joined = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        columns[name] = joined.get("", joined)
    if len(np.unique(agents := columns.pop("agent_index", []))) > 1:  # each agent lives an episode of its own
        columns["eps_id"] = np.array(
            [f"{episode}/{agent}" for episode, agent in zip(columns["eps_id"], agents, strict=True)]
        )
    if dones_only := "dones" in columns and "terminateds" not in columns:
        columns["truncateds"] = np.zeros(len(columns["dones"]), bool)  # so an episode without `dones` is cut short
    log = log_from_columns(columns, options)
    if dones_only and not options.done:
        log.time_outs_as_ends = Hint.USUAL
    if any(part.dtype.kind == "f" for part in leaves(columns["actions"]).values()):
        log.scaled_actions = Hint.USUAL if POLICY_TRACE in batches[0] else Hint.POSSIBLE
    return log


def _batches(file: Path, options: ReadOptions) -> Iterator[dict[str, Any]]:
    from coil_tf.logs.tables.formats.arrow import read_arrow
    from coil_tf.logs.tables.formats.json_lines import json_values
    from coil_tf.logs.tables.formats.text import as_utf8

    if head(file, 4) == b"PAR1":
        table = read_arrow(file)
        if "obs" not in table.column_names:
            raise CoilError("holds RLlib's internal episodes; record with output_write_episodes=False", file)
        names = [name for name in COLUMNS if name in table.column_names]
        batch = {n: [v if n == "eps_id" else _unpacked(v) for v in table[n].to_pylist()] for n in names}
        yield batch | _trace(table.column_names)
        return
    with ExitStack() as stack:
        for _, batch in json_values(as_utf8(file, options, stack, [])):
            if policies := batch.get("policy_batches"):
                if len(policies) > 1 and not options.split:
                    raise CoilError(f"holds the policies {listed(policies)}; choose one with --split")
                batch = policies.get(options.split or next(iter(policies)))
            if batch:
                yield {name: _unpacked(batch[name]) for name in COLUMNS if name in batch} | _trace(batch)


def _trace(names: Container[str]) -> dict[str, Any]:
    """That the column is there is all that is needed of it."""
    return {POLICY_TRACE: None} if POLICY_TRACE in names else {}


def _unpacked(column: Any) -> Any:
    """A column that is text is base64 of an LZ4 frame of a pickle."""
    if not isinstance(column, str):
        return column
    import pyarrow as pa

    packed, content = base64.b64decode(column), io.BytesIO()
    stream = pa.CompressedInputStream(pa.BufferReader(packed), "lz4")
    while chunk := stream.read(2**16):
        content.write(chunk)
        limits.check_unpacked(content.tell(), len(packed))
    content.seek(0)
    return unpickle.load(content)
