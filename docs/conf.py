"""Sphinx's settings for the manual. The build uses no network."""

import sparsefir

project = "sparsefir"
author = "the sparsefir developers"
copyright = author
release = sparsefir.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]

myst_enable_extensions = ["attrs_block", "deflist", "dollarmath"]
myst_heading_anchors = 3

default_role = "code"  # docstrings put names in single backticks, as Markdown does
autodoc_default_options = {"members": True, "undoc-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"sparsefir {release}"
