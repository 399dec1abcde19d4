"""Gates for pipelines: `--require` and `--fail-on-drift`."""

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.base.text import counted
from coil_tf.runs.run import Run
from coil_tf.runs.settings import LEVELS


def require(least: str | None, run: Run | None) -> None:
    """Refuses a run whose verdict is below `least`, and a policy that has none."""
    if least is None:
        return
    if run is None:
        raise CoilError(f"only a run has a verdict, which --require {least} needs; name the run's folder")
    if run.verdict is None:
        raise CoilError(f"has no verdict, which --require {least} needs; train again for one", run.path)
    if LEVELS.index(level := run.verdict["level"]) < LEVELS.index(least):
        raise CoilError(f"the verdict is {level}, below --require {least}; its reasons say what to try", run.path)


def refuse_drift(new_log: Json | None) -> None:
    """Refuse a newer log that has drifted, for `--fail-on-drift`."""
    if new_log and (drift := new_log["drift"]):
        others = f" ({counted(len(drift), 'reason')} in all)" if drift[1:] else ""
        raise CoilError(f"has drifted from the run's own log{others}: {drift[0].rstrip('.')}", new_log["path"])
