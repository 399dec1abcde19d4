"""The default recipe as a method: from the user's options to a `Recipe`, and from its results to the run's record."""

import dataclasses
import logging

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.base.text import counted
from coil_tf.curriculum.elite import top_share
from coil_tf.data.dataset import Dataset
from coil_tf.engine.cloning import learns_slowly
from coil_tf.engine.job import Job
from coil_tf.engine.method import Method
from coil_tf.methods.coil import Coil, describe
from coil_tf.policies.actor import Actor
from coil_tf.policies.storage import save_actor
from coil_tf.recipe import default
from coil_tf.recipe.choosing import CLONE_ALL, CURRICULUM, TWIN, Choice
from coil_tf.recipe.default import CLONE_BEST, PHASES, RIVALS, WEIGHTED, Recipe, Results
from coil_tf.recipe.ranking import rank_episodes
from coil_tf.runs.run import CANDIDATES
from coil_tf.runs.settings import Settings

logger = logging.getLogger(__name__)

NAMES = (CURRICULUM, *RIVALS, TWIN)
PARTS = ("finish_steps", "by_start", "advantage", "focus", "twin", "keep")  # options that go beyond Algorithm 1


def with_recipe(method: Method) -> Method:
    """Return the default recipe in the place of plain COIL, unless another recipe is asked for with no part of ours."""
    request = method.request
    is_wanted = request.recipe == "default" or any(request.get(name) for name in PARTS)
    return DefaultRecipe(request) if isinstance(method, Coil) and is_wanted else method


class DefaultRecipe(Coil):
    recipe: Recipe | None = None
    _kept = CURRICULUM

    @property
    def chooses_shape(self) -> bool:
        return self.request.recipe == "default" and not self.request.get("preset")

    def check(self, dataset: Dataset) -> None:
        super().check(dataset)
        if self.request.get("advantage") and not dataset.has_step_rewards:
            raise CoilError(
                "has a score an episode, but --advantage needs a reward a step; leave it out", dataset.origin
            )
        if self.request.get("keep") not in (None, *NAMES):
            raise CoilError(f"--keep must be one of {', '.join(NAMES)}, not {self.request.get('keep')!r}")

    def settle(self, dataset: Dataset, episodes: np.ndarray, settings: Settings) -> Settings:
        """Under the other recipes, only the parts that were asked for are on."""
        settings, hyper = super().settle(dataset, episodes, settings), self.hyper
        is_default, is_slow = settings.recipe == "default", learns_slowly(dataset, settings)
        by_context = self.request.get("by_start") if is_default else settings.by_start
        ranking = self.recipe.ranking if self.recipe else rank_episodes(dataset, episodes, hyper, by_context)
        if is_slow and not ranking.distinct and not ranking.by_goal:  # it needs every row
            ranking = dataclasses.replace(ranking, elite=episodes)
        steps = hyper.steps(int(dataset.lengths[episodes].sum()))
        no_judge = _why_no_judge(dataset, ranking.by_goal)
        if is_default:
            is_judged = not no_judge and dataset.steps >= hyper.least_rows
            chosen: Json = {
                "advantage": is_judged and not is_slow,
                "twin": not ranking.by_goal,
                "finish_steps": steps // 2,
            }
            if is_slow:  # nearly all of its steps go to fine-tuning
                chosen["finish_steps"] = hyper.slow_steps(int(dataset.lengths[ranking.elite].sum()))
                chosen |= (
                    {} if settings.preset else {"n": max(2, len(episodes) // 10), "stage_steps": hyper.stage_steps // 4}
                )
            settings = self.request.fill(settings, **chosen)
        if not no_judge and not settings.advantage and dataset.steps < hyper.least_rows:
            no_judge = f"a judge needs {hyper.least_rows:,} steps"
        rivals = [CLONE_ALL] if is_default or settings.advantage or settings.twin or settings.keep else []
        if not rivals:
            no_judge = "it has no rivals"
        if (is_default and not no_judge and not is_slow) or settings.keep == CLONE_BEST:
            rivals.append(CLONE_BEST)
        rivals += WEIGHTED if settings.advantage and not dataset.spec.cameras else ()
        if settings.keep not in (None, CURRICULUM, *rivals, TWIN if settings.twin else None):
            made = ", ".join([CURRICULUM, *rivals])
            raise CoilError(
                f"gives no candidate {settings.keep} with these options; --keep one of {made}", dataset.origin
            )
        self.recipe = Recipe(ranking, hyper, steps, tuple(rivals), settings.twin, no_judge)
        return dataclasses.replace(settings, by_start=ranking.by_context, focus=False)

    def reasons(self, settings: Settings) -> list[str]:
        assert self.recipe
        phases, elite = [describe(settings)], counted(len(self.recipe.ranking.elite), "episode")
        phases += [f"{settings.finish_steps:,} steps on the best {elite}"] if settings.finish_steps else []
        phases += [phase.description for phase in PHASES if phase.steps(self.recipe)]
        ignored = ["--focus has no effect: the judge now rejects a blend of ways."] if self.request.get("focus") else []
        return [self.recipe.ranking.sentence(), *ignored, f"Plan: {', then '.join(phases)}."]

    def cloned_last(self, dataset: Dataset, episodes: np.ndarray, settings: Settings) -> np.ndarray | None:
        """Before training, those of the curriculum. The weighted candidates and the twin choose no episodes."""
        if self._kept == CLONE_BEST and dataset.fair_returns is not None:
            return top_share(dataset.fair_returns, episodes, self.hyper.best_share)
        if self._kept != CURRICULUM:
            return episodes if self._kept == CLONE_ALL else None
        return self.recipe.ranking.elite if self.recipe and settings.finish_steps else None

    def train(self, job: Job) -> Actor:
        assert self.recipe
        results = default.run(job, self.recipe)
        for name, actor in results.candidates.items():
            job.session.check_finite(actor.weights, name)
            save_actor(actor, job.session.folder / CANDIDATES / f"{name}.npz")
        choice = _kept(job, self.recipe, results)
        self._kept = choice.name
        job.session.findings |= _findings(results, choice)
        return results.candidates[choice.name]


def _why_no_judge(dataset: Dataset, by_goal: bool) -> str | None:
    if not dataset.has_step_rewards:
        return "the judge needs a reward or a cost for each step"
    if dataset.spec.cameras:
        return "the judge cannot see pictures"
    return "the rewards would have the judge favour slowness" if by_goal else None


def _kept(job: Job, recipe: Recipe, results: Results) -> Choice:
    choice, wanted = results.choice, job.settings.keep
    if recipe.no_judge:
        choice = dataclasses.replace(choice, why=recipe.no_judge)
    if wanted and wanted not in results.candidates:
        logger.warning("There is no %s candidate to keep, so %s is kept.", wanted, choice.name)
    elif wanted and wanted != choice.name:
        return dataclasses.replace(choice, name=wanted, why=f"--keep names it, in the place of {choice.name}")
    return choice


def _findings(results: Results, choice: Choice) -> Json:
    """Return what the run's record says of the twin, of any loops and of the candidates, each with a sentence."""
    findings: Json = {}
    if test := results.twin:
        dropped = f"The twin passed its test, but the policy that was optimised in it lost: {choice.twin_objection}."
        findings["twin"] = {
            "passed": test.twin is not None,
            "kept": choice.name == TWIN,
            "gain": choice.twin_gain,
            "state_error": test.state_error,
            "reward_error": test.reward_error,
            "sentence": dropped if choice.twin_objection else test.sentence,
        }
    found, left = results.loops
    if found:
        sentence = f"The policy looped for ever in {counted(found, 'state')} of the log, and was taught the way out"
        findings["loops"] = {
            "found": found,
            "left": left,
            "sentence": sentence + (f"; {left:,} remain." if left else "."),
        }
    judgement = results.judgement
    findings["judge"] = {
        "candidates": [
            {"name": name, "gain": judgement and judgement.gain(name, CLONE_ALL), "kept": name == choice.name}
            for name in results.candidates
        ],
        "values": judgement and {name: own.tolist() for name, own in judgement.values.items()},
        "lead_over_log": judgement and judgement.lead(choice.name) / judgement.near_tie,  # in near ties
        "sentence": f"Kept {choice.name} of {counted(len(results.candidates), 'candidate')}: {choice.why}.",
    }
    return findings
