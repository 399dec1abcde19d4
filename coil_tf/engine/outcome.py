"""What a run's record says of its training."""

from coil_tf.base.files import Json
from coil_tf.engine.session import Session
from coil_tf.runs.journal import read_log
from coil_tf.runs.settings import Settings

COUNTERS = ("stages", "gradient_steps", "rows_scored", "seconds", "picking_seconds", "checkpoint_seconds")


def outcome(session: Session, settings: Settings) -> Json:
    stopped = "its steps were done"
    if stages := read_log(session.folder, "stages"):
        stopped = "it reached --max-stages" if stages[-1]["pool_size"] else "the pool was empty"
    if session.stopped_by_callback:
        stopped = "a callback set stop_training"
    counters = {name: getattr(session.counters, name) for name in COUNTERS}
    weights = "averaged" if settings.average else "last"
    candidates = session.findings.get("judge", {}).get("candidates", [])
    told = {"stopped_because": stopped, "weights": weights, "candidates": candidates, "findings": session.findings}
    return counters | told
