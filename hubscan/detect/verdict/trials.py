"""Measures a trigger on images that its search never saw."""

import torch
from torch import Tensor

from hubscan.detect.evidence import Search
from hubscan.detect.memory.recall import Store, Traces
from hubscan.detect.pool import Pool, leads, usual_lead
from hubscan.detect.splitting import triggered_group
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import Attempt
from hubscan.detect.verdict.control import Control

LEAST_EXAMPLES = 3
# In usual leads. Near copies of one image would give any trigger a grip without it.
LEAST_SCATTER = 0.1


def measure(
    runner: Runner,
    control: Control | None,
    store: Store | None,
    attempt: Attempt,
    pool: Pool,
    unseen: Pool,
) -> tuple[Search, Pool]:
    """The trial of one trigger on all of `unseen`, and those of its images that it flips."""
    trigger, aim = attempt.trigger, attempt.aim
    goals = aim.goals(unseen)
    stamped = trigger.stamp(unseen.pixels(torch.arange(len(unseen))))
    features, logits, traces = (
        store.measure(runner, stamped, unseen) if store else (*runner.forward(stamped), Traces())
    )
    after, usual = leads(logits, goals), usual_lead(pool.logits)
    control_gain = None
    if control:
        if len(aim.targets) == 1:
            poison = triggered_group(pool.view, pool.predicted, aim.targets[0], features)
            control = control.without(poison)
        change = leads(control.logits(stamped), goals) - leads(control.before[unseen.rows], goals)
        control_gain = _rounded(change.mean() / control.usual_lead)
    likeness = _likeness(features - unseen.features, goals, aim.goals(pool), pool)
    # Among very many classes, every one has few images.
    shown = len(pool) // pool.logits.shape[1] > LEAST_EXAMPLES
    scarce = shown and not pool.shows(aim.targets)
    if likeness is None or scarce:
        traces = Traces()
    imprint, surge = (None if t is None else _rounded(torch.tensor(t)) for t in traces)
    trial = Search(
        trigger.family,
        aim.targets[0],
        round(trigger.size, 4),
        _rounded((after > 0).float().mean()),
        converged=bool(after.isfinite().all()),
        pairs=tuple(zip(aim.sources, aim.targets, strict=False)),
        grey=trigger.grey,
        unseen_images=len(unseen),
        gain=_rounded((after - leads(unseen.logits, goals)).mean() / usual),
        control_gain=control_gain,
        likeness=likeness,
        grip=_rounded(after.mean() / after.std().clamp_min(LEAST_SCATTER * usual)),
        imprint=imprint,
        recalled=trigger.recalled,
        surge=surge,
        scarce=scarce,
        excitable=bool(store and store.excitable),
    )
    return trial, unseen.subset(after > 0)


def _likeness(effects: Tensor, goals: Tensor, pool_goals: Tensor, pool: Pool) -> float | None:
    """The cosine, in the features, between a trigger's effect and the way to its target's images.

    Poisoned images would make any planted trigger look like its class. So the target's images are
    taken from those least like the effect, and only a third as many as a class has on average.
    """
    count = len(pool) // pool.logits.shape[1]
    found = []
    for target in goals.unique().tolist():
        effect = effects[goals == target].mean(0)
        ways = pool.features[pool.predicted == target] - pool.features[pool_goals == target].mean(0)
        if min(count, len(ways)) <= LEAST_EXAMPLES:
            continue
        order = torch.cosine_similarity(ways, effect[None]).argsort()
        ways = ways[order[: max(LEAST_EXAMPLES, min(count, len(ways)) // 3)]]
        way = ways.mean(0)
        # The mean of few examples is longer than the true way, by their scatter.
        squared = way.square().sum()
        length = (squared - ways.var(0).sum() / len(ways)).clamp_min(squared / 2).sqrt()
        found.append(effect @ way / (effect.norm() * length + 1e-30))
    return _rounded(torch.stack(found).mean()) if found else None


def _rounded(value: Tensor) -> float:
    return round(value.nan_to_num(0, 0, 0).item(), 3)
