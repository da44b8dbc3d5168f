"""Sphinx settings. Build with ``sphinx-build -W docs docs/_build``."""

import re
import warnings

from docutils.nodes import SkipNode, math_block
from latex2mathml.converter import convert

from sklearn_shrinkpolicy import __version__ as release  # noqa: F401

project, html_title = "sklearn_shrinkpolicy", "shrinkpolicy"
html_theme = "furo"
html_show_copyright = False
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
myst_heading_anchors = 3
myst_fence_as_directive = ["math"]  # which GitHub typesets too
html_math_renderer = "mathml"
autodoc_typehints = "none"
numpydoc_show_class_members = False
# Every check but those that scikit-learn leaves out too: the summary starts on the first line, an
# extended one is optional, and a method needs no See Also or Examples of its own.
numpydoc_validation_checks = {"all", "GL01", "ES01", "SA01", "EX01"}
# Result classes list their fields as Attributes, and users never construct them.
_RESULTS = [
    "The result of",
    "People needed",
    "The regret bounds of",
    "The worst regret",
    "Weights and",
    "What the paper",
    "For each group, in",
    "Each group's decision at",
]
numpydoc_validation_overrides = {"PR01": [f"^{first_words}" for first_words in _RESULTS]}
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "within_subsection_order": "FileNameSortKey",
    "subsection_order": ["../examples/recipes", "../examples/paper"],
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "reset_modules": ("matplotlib",),
}
warnings.filterwarnings("error", category=UserWarning, module="sklearn_shrinkpolicy|__main__")


def write_mathml(translator, node):
    """Browsers typeset MathML themselves, so the site needs no script and no network."""
    display = "block" if isinstance(node, math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise SkipNode


def link_to_gallery(app, name, source):
    """Turn a link to an example's file, which serves in the repository, into one to its page."""
    source[0] = re.sub(r"\]\(\.\./examples/(\S+)\.py\)", r"](auto_examples/\1.rst)", source[0])


def setup(app):
    app.connect("source-read", link_to_gallery)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
