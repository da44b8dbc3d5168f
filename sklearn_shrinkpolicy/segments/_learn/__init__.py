"""Fit the model of each row's treatment effect (CATE) by the R-learner (Nie and Wager, 2021).

The steps, in order:

1. Predict each row's outcome by cross-fitting (``_baseline``, ``_outcome``). A long-tailed outcome
   is capped first (``_tails``).
2. Compare each arm with the largest arm (``_effects``), by regressing the outcome's residual on the
   treatment residual times the effect (``_comparison``).
3. For a yes/no outcome or an amount, fit the effect again on the log odds or the log mean
   (``_link``), and average the two fits (``_effects``).
4. Add a cut where the effect jumps inside a bin (``_cuts``), and fit again (``_learn``).

``_metric`` repeats steps 1 to 3 for a further outcome, such as a guardrail.

The outcome and the effect are both sums of shrunk terms. ``_regression`` holds the weights and
residuals, and ``_backfit`` refits each term in turn to the residuals. The kinds of term are:

- a table of values for one column (``_tables``), or for a pair of columns (``_pair_tables``);
- a ridge regression on the trends of all the columns, called the dense term (``_ridge``);
- a product (``_products``) of simple functions of one to three columns (``_shapes``).

``_screen`` suggests the columns from which to build further products and tables of pairs.
"""

from ._baseline import Baseline, CrossFit
from ._learn import Learned, learn
from ._metric import LearnedMetric, learn_metric

__all__: list[str] = []
