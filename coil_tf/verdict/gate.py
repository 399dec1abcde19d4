"""`--require`: a verdict as a gate for pipelines."""

from coil_tf.base.errors import CoilError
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
