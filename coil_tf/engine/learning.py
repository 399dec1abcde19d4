"""Running a method on a device, with the data cached there if it fits."""

import gc
import logging

from coil_tf.base.backend import tf
from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.base.machine import free_memory
from coil_tf.base.options import parse_size
from coil_tf.engine.compute import Compute
from coil_tf.engine.epochs import Stopped
from coil_tf.engine.job import Job
from coil_tf.engine.keras_parts import NO_PARTS, KerasParts
from coil_tf.engine.outcome import outcome
from coil_tf.engine.planning import Plan
from coil_tf.engine.rows import CachedRows, Rows, StreamedRows, fits
from coil_tf.engine.session import Session
from coil_tf.engine.windowed_rows import Pictures, WindowedRows
from coil_tf.policies.actor import Actor

logger = logging.getLogger(__name__)


def learn(
    plan: Plan, start: Actor, session: Session, compute: Compute, parts: KerasParts = NO_PARTS
) -> tuple[Actor, Json]:
    """The trained policy, and what the run's record says of its training."""
    for reason in plan.reasons:
        logger.debug("%s", reason)
    logger.info("%s", plan.summary())
    if session.counters.updates:
        logger.info("Resuming after %s gradient steps.", f"{session.counters.gradient_steps:,}")
    given = parse_size(plan.settings.memory_budget) if plan.settings.memory_budget else None
    streamed = not fits(plan.dataset, given or compute.memory() // 2)
    budget = given or free_memory() // 2
    actor = _attempt(plan, start, session, compute, parts, budget, streamed)
    if actor is None and not streamed:
        logger.warning("The %s ran out of memory; going on from the last checkpoint, streaming.", compute.device)
        gc.collect()  # graphs hold the cache in cycles
        session.rewind()
        streamed, actor = True, _attempt(plan, start, session, compute, parts, budget, streamed=True)
    if actor is None:
        cure = "pass a smaller --batch-size or --hidden" + (", or --device cpu" if compute.device == "GPU" else "")
        raise CoilError(f"the {compute.device} ran out of memory; {cure}", session.folder)
    session.check_finite(actor.weights, "the last steps")
    session.count_time()
    for finding in session.findings.values():
        logger.info("%s", finding["sentence"])
    return actor, outcome(session, plan.settings) | {
        "device": compute.device.lower(),
        "precision": compute.precision,
        "streamed": streamed,
    }


def _attempt(
    plan: Plan, start: Actor, session: Session, compute: Compute, parts: KerasParts, budget: int, streamed: bool
) -> Actor | None:
    """None if the device runs out of memory."""
    from coil_tf.policies.model import Policy

    dataset, how = plan.dataset, ", streaming the data" if streamed else ""
    logger.debug("Training on the %s in %s%s.", compute.device, compute.precision, how)
    try:
        with compute.in_use():
            single = StreamedRows(dataset, start.spec, budget) if streamed else CachedRows(dataset, start.spec)
            rows, policy = _windowed(single, start, budget), Policy(start, compute.precision)
            session.snapshot = policy.to_actor
            hyper = plan.method.hyper
            job = Job(dataset, plan.episodes, plan.settings, start, policy, rows, session, compute, hyper, parts)
            return plan.method.train(job)
    except Stopped as stop:
        logger.info("A callback stopped training after %s gradient steps.", f"{session.counters.gradient_steps:,}")
        session.stopped_by_callback = True
        return stop.actor
    except tf.errors.ResourceExhaustedError:
        return None


def _windowed(rows: Rows, actor: Actor, budget: int) -> Rows:
    design, dataset = actor.design, rows.dataset
    if design.inputs.history == design.head.planned == 1 and not dataset.pictures and not len(dataset.idle_rows):
        return rows
    pictures = Pictures(dataset, budget - 4 * dataset.steps * rows.width) if dataset.pictures else None
    if pictures and not pictures.cached:
        logger.info("The pictures are more than the memory budget, and are read as they are needed.")
    return WindowedRows(rows, design, pictures)
