import numpy as np
import pytest

from hubscan.data import sampling


def skewed(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 10 ** rng.integers(1, 4, size=rng.integers(2, 30)))
    classes = np.repeat(np.arange(len(sizes)), sizes)
    return (rng.permutation(classes) if seed % 2 else classes), sizes, rng.integers(1, 300)


def assert_balanced(rows, classes, sizes, count):
    taken = np.bincount(classes[rows], minlength=len(sizes))
    assert len(set(rows)) == len(rows) == min(count, len(classes))
    assert (taken[taken < sizes] >= taken.max() - 1).all()


@pytest.mark.parametrize("seed", range(20))
def test_a_class_gets_less_than_its_share_only_when_it_has_no_more(seed):
    classes, sizes, count = skewed(seed)
    assert_balanced(sampling.balanced(classes, count, seed), classes, sizes, count)
    reservoir, kept = sampling.Reservoir(count, seed), set()
    for row, label in enumerate(classes):
        kept = (kept | {row}) - {reservoir.offer(label, row)}
    assert_balanced(list(kept), classes, sizes, count)


@pytest.mark.parametrize("seed", range(10))
def test_both_halves_of_the_order_hold_half_of_each_class(seed):
    classes, sizes, _ = skewed(seed)
    order = sampling.interleaved(classes, seed)
    assert sorted(order) == list(range(len(classes)))
    first = np.bincount(classes[order[: len(order) // 2]], minlength=len(sizes))
    assert (abs(first - sizes / 2) <= 2 + sizes / 50).all()


def test_a_stream_is_sampled_to_its_end():
    reservoir, kept = sampling.Reservoir(100, 0), set()
    for row in range(2000):
        kept = (kept | {row}) - {reservoir.offer(None, row)}
    assert 30 < sum(row >= 1000 for row in kept) < 70
