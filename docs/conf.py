"""Sphinx's settings for the manual. The build uses no network."""

import importlib

from sphinx.util import logging

import sparsefir

project = "sparsefir"
author = "the sparsefir developers"
copyright = author
release = sparsefir.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["attrs_block", "deflist", "dollarmath", "html_image"]
myst_heading_anchors = 3

default_role = "code"  # docstrings put names in single backticks, as Markdown does
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_param = False  # which would repeat the text that two parameters share
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"sparsefir {release}"


def check_exports(app, env):
    """Warn of each public name that the API reference lacks."""
    python = env.domains["py"]
    listed = {name.rpartition(".")[2] for name in python.objects}
    for module in python.modules:
        for name in sorted(set(importlib.import_module(module).__all__) - listed):
            logging.getLogger(__name__).warning(f"{module}.{name} is not in the API reference")


def setup(app):
    app.connect("env-check-consistency", check_exports)
