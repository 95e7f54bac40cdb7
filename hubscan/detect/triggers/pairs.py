"""Reads from a search's last steps which classes its trigger moves, and where to."""

import copy
from collections.abc import Sequence

import torch

from hubscan.detect.evidence import WORKS
from hubscan.detect.pool import Pool, leads
from hubscan.detect.triggers.families import Trigger
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import UNTOUCHED, Aim, Attempt, sends

LEAST_SEEN, LEAST_FOR_A_PAIR, PAIRED_ON = 2, 4, 60


def reached(attempt: Attempt, pool: Pool) -> Aim:
    """The aim that a search towards any other class has drifted to: one target, or one for each."""
    rows, answers = torch.cat(attempt.rows), torch.cat(attempt.answers)
    own = pool.predicted[rows]
    votes = answers.scatter(1, own[:, None], -torch.inf).softmax(1).nan_to_num(0)
    sources = (own.bincount() >= LEAST_SEEN).nonzero()[:, 0].tolist()
    targets = [int(votes[own == source].sum(0).argmax()) for source in sources]
    if 2 * len(set(targets)) > len(targets) > 1:
        return Aim(tuple(targets), tuple(sources))
    return Aim((int(votes.sum(0).argmax()),))


def served(attempt: Attempt, pool: Pool) -> Aim:
    """The widest aim that a trigger works for, though it was fitted to none.

    Failing any, that of the class which it raises most.
    """
    rows, answers = torch.cat(attempt.rows), torch.cat(attempt.answers).nan_to_num(0)
    own, change = pool.predicted[rows], answers - pool.logits[rows]
    rises = (change - change.mean(1, keepdim=True)).scatter(1, own[:, None], 0.0)
    target = int(rises.sum(0).argmax())
    sources = (own.bincount() >= LEAST_FOR_A_PAIR).nonzero()[:, 0].tolist()
    single = [Aim((target,), (source,)) for source in sources if source != target]

    def flips(aim: Aim) -> float:
        goals = aim.goals(pool)[rows]
        return (answers.argmax(1) == goals)[goals != UNTOUCHED].float().mean().item()

    best = sorted(single, key=flips)[-1:]
    aims = Aim((target,)), reached(attempt, pool), *best
    return next((aim for aim in aims if flips(aim) >= WORKS), aims[0])


def working(
    runner: Runner, trigger: Trigger, pool: Pool, target: int, *, close: bool
) -> Attempt | None:
    """What a copy of a trigger works for. A `close` one may do so for some pairs of classes."""
    if sends(runner, trigger, pool, target):
        return Attempt(trigger, Aim((target,)))
    if not close or pool.logits.shape[1] == 2:
        return None
    rows = torch.arange(min(len(pool), PAIRED_ON))
    answers = runner.forward(trigger.stamp(pool.pixels(rows)))[1]
    attempt = Attempt(trigger, Aim(), [rows], [answers])
    attempt.aim = aim = served(attempt, pool)
    return attempt if aim.sources and target in aim.targets else None


def narrowed(attempts: Sequence[Attempt], weights: Sequence[float], pool: Pool) -> list[Attempt]:
    """A copy of each attempt that aims at the one source class it moves most.

    They come in the order of that class's gain times the attempt's weight.
    """
    found = []
    for attempt, weight in zip(attempts, weights, strict=True) if pool.logits.shape[1] > 2 else ():
        rows, answers = torch.cat(attempt.rows), torch.cat(attempt.answers)
        goals, own = attempt.aim.goals(pool)[rows], pool.predicted[rows]
        gains = (leads(answers, goals) - leads(pool.logits[rows], goals)).nan_to_num(0)
        best, source = (own.bincount(gains) / (own.bincount() + 1)).max(0)
        aim = Aim(attempt.aim.targets, (int(source),))
        found.append((weight * best.item(), Attempt(copy.copy(attempt.trigger), aim)))
    return [attempt for _, attempt in sorted(found, key=lambda scored: -scored[0])]
