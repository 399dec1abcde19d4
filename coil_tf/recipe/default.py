"""The default recipe: the curriculum, a few rivals, and a judge that keeps one of them.

`PHASES` is the order of all that happens. Each phase takes the results so far, and returns them with its own.
`WEIGHTED` is the table of the rivals that weight steps, and `hyperparameters.py` has the sizes and thresholds.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from coil_tf.curriculum.elite import top_share
from coil_tf.engine.cloning import CloningLoss, Draw, learns_slowly, with_spread
from coil_tf.engine.job import Job, Learner
from coil_tf.methods.coil import run_curriculum
from coil_tf.policies.actor import Actor
from coil_tf.recipe import loops
from coil_tf.recipe.choosing import CLONE_ALL, CURRICULUM, TWIN, Choice, choose
from coil_tf.recipe.critic import Critic, best_step_weights, exponential_weights
from coil_tf.recipe.judge import Judgement, judge
from coil_tf.recipe.ranking import Ranking
from coil_tf.recipe.transitions import Trajectories
from coil_tf.twin.model import GUIDES
from coil_tf.twin.optimising import optimise
from coil_tf.twin.testing import TwinTest, learn_and_test


@dataclass(frozen=True)
class Recipe:
    """What is settled before training, beside the run's settings."""

    ranking: Ranking
    rivals: tuple[str, ...]
    steps: int  # of `clone-all`, each critic and the judge
    twin_steps: int  # 0 without a twin
    no_judge: str | None  # why there can be none


@dataclass(frozen=True)
class Results:
    candidates: Mapping[str, Actor] = field(default_factory=dict)
    sample: Trajectories | None = None
    advantages: tuple[np.ndarray, ...] = ()  # by the near, the middle and the far critic, for the sample's rows
    twin: TwinTest | None = None
    judgement: Judgement | None = None
    choice: Choice = Choice(CURRICULUM, "it is the only one")
    loops: tuple[int, int] = (0, 0)  # states that the kept policy looped in, and those that it still does

    def adding(self, candidates: Mapping[str, Actor]) -> Results:
        return replace(self, candidates={**self.candidates, **candidates})


# Each starts from `clone-all`, and clones the log's steps with these weights, given the critics' advantages.
WEIGHTED: dict[str, Callable[..., np.ndarray]] = {
    "weighted-near": lambda hyper, near, middle, far: exponential_weights(near, hyper),
    "weighted-far": lambda hyper, near, middle, far: exponential_weights(middle, hyper),
    "best-steps": lambda hyper, near, middle, far: best_step_weights(middle + 2 * far, hyper),
}
CLONE_BEST = "clone-best"  # likewise, the tenth of the episodes with the best returns
RIVALS = (CLONE_ALL, CLONE_BEST, *WEIGHTED)


def curriculum(job: Job, recipe: Recipe, results: Results) -> Results:
    """Algorithm 1, and then fine-tuning on the elite episodes."""
    settings, elite = job.settings, recipe.ranking.elite
    later_steps = settings.finish_steps + sum(phase.steps(recipe) for phase in PHASES)
    policy = run_curriculum(job, recipe.ranking.returns, later_steps)
    policy.fit("finish", partial(job.working_set, elite), settings.finish_steps, _rate(job), anneal=True)
    return results.adding({CURRICULUM: policy.result(elite)})


def clone_all_and_critics(job: Job, recipe: Recipe, results: Results) -> Results:
    """A slow learner goes on from the curriculum's weights, which spares most of its steps."""
    start = results.candidates[CURRICULUM] if learns_slowly(job.dataset, job.settings) else job.start
    clone = _Clone(job, CLONE_ALL, start, partial(job.working_set, job.episodes))
    sample = _sample(job, results, job.hyper.critic_rows) if set(WEIGHTED) & set(recipe.rivals) else None
    critics = [Critic(job, sample, horizon) for horizon in job.hyper.critics] if sample else []
    job.learn_side_by_side("critics", recipe.steps, [clone.learner, *(critic.learner for critic in critics)])
    advantages = tuple(critic.advantages() for critic in critics)
    return replace(results.adding({CLONE_ALL: clone.result()}), sample=sample, advantages=advantages)


def rivals(job: Job, recipe: Recipe, results: Results) -> Results:
    draws: dict[str, Draw] = {}
    if CLONE_BEST in recipe.rivals:
        draws[CLONE_BEST] = partial(job.working_set, top_share(job.returns, job.episodes, job.hyper.best_share))
    if results.sample:
        for name, weigh in WEIGHTED.items():
            draws[name] = _weighted_draw(job, results.sample, weigh(job.hyper, *results.advantages))
    clones = {name: _Clone(job, name, results.candidates[CLONE_ALL], draw) for name, draw in draws.items()}
    job.learn_side_by_side("rivals", _rival_steps(recipe), [clone.learner for clone in clones.values()])
    return results.adding({name: clone.result() for name, clone in clones.items()})


def twin(job: Job, recipe: Recipe, results: Results) -> Results:
    """Learn a model of the system and, if it passes its test, optimise a policy in it."""
    test = learn_and_test(job, recipe.ranking.disturbances)
    if test.twin:
        start = results.candidates.get("weighted-near", results.candidates[CURRICULUM])
        results = results.adding({TWIN: optimise(job, test.twin.only(GUIDES), start)})
    return replace(results, twin=test)


def judging(job: Job, recipe: Recipe, results: Results) -> Results:
    judgement = judge(job, _sample(job, results, job.hyper.judge_rows), results.candidates)
    choice = choose(job, results.candidates, judgement, results.twin.twin if results.twin else None)
    return replace(results, judgement=judgement, choice=choice)


def leaving_loops(job: Job, recipe: Recipe, results: Results) -> Results:
    """Teach the kept policy the way out of any loop that the log shows it to have."""
    spec, name = job.dataset.spec, job.settings.keep or results.choice.name
    if len(spec.choice_names) < spec.action_size or name not in results.candidates:
        return results
    sample = _sample(job, results, job.hyper.critic_rows)
    if (table := loops.table_of(sample)) is None:
        return results
    way_out = partial(loops.way_out, sample, table, discount=job.hyper.critics[1].discount)
    found, weights = way_out(results.candidates[name])
    if not found:
        return results
    clone = _Clone(job, f"{name} without loops", results.candidates[name], _weighted_draw(job, sample, weights))
    job.learn_side_by_side(f"loops of {name}", recipe.steps, [clone.learner])
    taught = clone.result()
    return replace(results.adding({name: taught}), loops=(found, way_out(taught)[0]))


def _rival_steps(recipe: Recipe) -> int:
    return 2 * recipe.steps // 3 if len(recipe.rivals) > 1 else 0


class Phase(NamedTuple):
    run: Callable[[Job, Recipe, Results], Results]
    description: str
    steps: Callable[[Recipe], int]  # for the time left; 0 leaves the phase out


PHASES = (
    Phase(curriculum, "the curriculum", lambda recipe: 1),  # it forecasts its own steps
    Phase(clone_all_and_critics, "cloning everything", lambda recipe: recipe.steps if recipe.rivals else 0),
    Phase(rivals, "the other rivals", _rival_steps),
    Phase(twin, "a twin, if it passes its test", lambda recipe: recipe.twin_steps),
    Phase(judging, "the judge", lambda recipe: 0 if recipe.no_judge else recipe.steps),
    Phase(leaving_loops, "a check for loops", lambda recipe: 0 if recipe.no_judge else 1),
)


def run(job: Job, recipe: Recipe) -> Results:
    results = Results()
    for phase in PHASES:
        if phase.steps(recipe):
            results = phase.run(job, recipe, results)
    return results


def _sample(job: Job, results: Results, most_rows: int) -> Trajectories:
    if results.sample and len(results.sample.rows) <= most_rows:
        return results.sample
    return Trajectories(job.dataset, job.episodes, job.start.design.inputs, most_rows)


def _weighted_draw(job: Job, sample: Trajectories, weights: np.ndarray) -> Draw:
    """Return a draw of the sample's rows in proportion to their weights, by stratified sampling."""
    rows, sums = sample.rows[sample.acted], np.cumsum(weights[sample.acted], dtype=np.float64)

    def draw(steps: int, random: np.random.Generator) -> np.ndarray:
        count = job.most_rows(steps) // 2
        return np.sort(rows[np.searchsorted(sums, (np.arange(count) + random.random(count)) / count * sums[-1])])

    return draw


def _rate(job: Job) -> float:
    """Cloning many episodes at once bears a higher rate than a stage of the curriculum does."""
    rate = min(10 * job.settings.learning_rate, job.hyper.cloning_rate)
    return rate * job.hyper.slow_rate / job.hyper.cloning_rate if learns_slowly(job.dataset, job.settings) else rate


class _Clone:
    """A policy that goes on from `start`, on drawn rows."""

    def __init__(self, job: Job, name: str, start: Actor, draw: Draw) -> None:
        from coil_tf.policies.model import Policy

        self._job, self._policy = job, Policy(start, job.compute.precision)
        is_slow = learns_slowly(job.dataset, job.settings)  # a flow's jitter or a picture's shifts do the same
        lasso = 0 if is_slow else job.hyper.lasso(start.design.inputs.size, job.dataset.steps)
        self.learner: Learner = CloningLoss(job, self._policy, name, lasso).learner(draw, _rate(job))

    def result(self) -> Actor:
        return with_spread(self._job, self._policy.to_actor(), self._job.episodes)
