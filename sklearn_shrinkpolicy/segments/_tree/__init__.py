"""Summarise the model's effects by a small decision tree, whose leaves are the segments.

The tree is fitted to modelled effects, and not to outcomes. ``_search`` runs these steps:

1. Choose the features to split on, and the order of each feature's bins (``_axes``).
2. Grow a large tree greedily (``_grower``). A split is scored by a smoothed welfare, and looks one
   further split ahead on pairs of features that interact (``_splits``).
3. Prune the tree by the ``Objective`` in ``_node``, which rewards welfare and explained variance,
   and charges for each leaf.
4. Polish the tree, by choosing each split again given the splits below it (``_grower``).
5. Repeat from step 2 while the tree improves, up to three times in all.
"""

from ._search import TreeSearch

__all__: list[str] = []
