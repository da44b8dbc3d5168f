"""Splits, prunings and the segments' own rows, against exhaustive search and pandas."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_shrinkpolicy.effects import ArmMeans
from sklearn_shrinkpolicy.segments import corrections, measure
from sklearn_shrinkpolicy.segments._tree._axes import Axis
from sklearn_shrinkpolicy.segments._tree._grower import Grower
from sklearn_shrinkpolicy.segments._tree._node import Node, Objective, People, Split
from sklearn_shrinkpolicy.segments._tree._splits import best_cut, best_first_cut, smooth_welfare
from tests.helpers import seeds

from .conftest import binned, customers

OBJECTIVE = Objective(welfare=0.01, variance=0.1, min_share=0.0)


def grid_of(effects):
    """Return a grower, and one person in each cell of a table of net effects."""
    axes = [Axis(axis, np.arange(size), size) for axis, size in enumerate(effects.shape)]
    values = np.vstack([np.ones(effects.size), effects.ravel()]) / effects.size
    return Grower(axes, [(0, 1)], OBJECTIVE), People(
        np.indices(effects.shape).reshape(2, -1), values
    )


@given(seeds)
def test_the_best_set_of_levels_is_that_of_an_exhaustive_search(seed):
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet(np.ones(6))
    table = np.vstack([shares, shares * rng.normal(size=6)])
    masks = np.array(list(itertools.product([0, 1], repeat=6)))[1:-1]
    parted = smooth_welfare(table @ masks.T) + smooth_welfare(table @ (1 - masks).T)

    # a first axis on which all the people have one position cannot be split
    axes = [Axis(0, np.arange(2), 2), Axis(1, np.arange(6), 0)]
    number, cut = best_cut([np.outer(table.sum(axis=1), [1, 0]), table], axes, OBJECTIVE)
    assert number == 1
    assert cut.gain == pytest.approx(parted.max() - smooth_welfare(table.sum(axis=1)))


def test_a_split_keeps_to_the_least_share():
    table = np.array([[0.05, 0.15, 0.8], [0.5, -0.1, -0.8]])
    axis = Axis(0, np.arange(3), 3)
    for min_share, left in (0.0, [True, False, False]), (0.1, [True, True, False]):
        _, cut = best_cut([table], [axis], OBJECTIVE._replace(min_share=min_share))
        assert cut.left.tolist() == left


def test_a_pure_interaction_gets_a_first_split_and_then_its_four_leaves():
    effects = np.outer([3, 3, -2, -2, -2], [1, 1, -1, -1]) / 2.0
    grower, people = grid_of(effects)
    table = people.values.reshape(2, 5, 4)
    assert best_cut([table.sum(axis=2)], grower.axes, OBJECTIVE)[1].gain == pytest.approx(0)
    assert best_first_cut(table, *grower.axes, OBJECTIVE).left.tolist() == [1, 1, 0, 0, 0]

    tree = grower.grow(Node(people.totals), people, 8)
    shares, sums = tree.leaf_totals
    assert_allclose((sums / shares)[tree.leaf_of(people)], effects.ravel())
    assert len(shares) == 4


@given(seeds)
def test_each_pruning_is_the_best_subtree_of_its_size(seed):
    def subtrees(tree):
        yield [tree.totals]
        for left, right in (
            itertools.product(*map(subtrees, tree.children)) if tree.children else ()
        ):
            yield left + right

    grower, people = grid_of(np.random.default_rng(seed).normal(size=(4, 4)))
    tree = grower.grow(Node(people.totals), people, 8)
    values = [
        (len(leaves), OBJECTIVE.of_leaves(np.transpose(leaves)).sum()) for leaves in subtrees(tree)
    ]
    for size, (value, _) in grower.prunings(tree, 5).items():
        assert value == pytest.approx(max(value for count, value in values if count == size))


def test_polishing_moves_a_misplaced_root_to_the_true_threshold():
    effects = np.where(np.outer(np.arange(8) >= 5, np.arange(4) >= 2), 2.0, -1.0)
    grower, people = grid_of(effects)
    leaf = Node(people.totals)
    right = Node(people.totals, Split(1, np.arange(4) < 2), (leaf, leaf))
    tree = Node(people.totals, Split(0, np.arange(8) < 3), (leaf, right)).recounted(people)
    assert_array_equal(grower.polish(tree, people).leaf_of(people) == 2, effects.ravel() > 0)


def test_own_rows_give_the_differences_of_means_and_their_standard_errors():
    X, rng = customers(20_000)
    rows = pd.DataFrame({"arm": rng.integers(2, size=20_000), "group": 1 * (X["score"] > 0.5)})
    rows["y"] = rng.normal(rows["arm"] * rows["group"], 1 + rows["group"])
    sample = binned(X, rows["y"], rows["arm"]).sample
    own = measure(sample, rows["group"].to_numpy()[sample.row], 2)

    cells = rows.groupby(["group", "arm"])["y"]
    assert_allclose(own.plain.mean, cells.mean().unstack())
    assert_allclose(own.plain.variance, cells.sem().unstack() ** 2, rtol=0.01)
    assert_array_equal(own.counts, cells.size().unstack())
    assert own.warning is None


def test_own_rows_correct_the_model_only_as_far_as_they_warrant():
    own_effects = np.array([0.5, 3.0, 20.0])
    own = ArmMeans(np.c_[np.zeros(3), own_effects], np.full((3, 2), 0.5), np.full((3, 2), 500))
    slight, clear, certain = corrections(np.zeros((3, 1)), own, np.full(3, 1 / 3), np.zeros(3))[
        :, 0
    ]
    assert 0 < slight < 0.05
    assert 1 < clear < 3
    assert certain == pytest.approx(20, rel=0.01)
