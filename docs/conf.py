"""Sphinx settings. Build with `nox -s docs`."""

import tubal

project = "tubal"
author = "The tubal developers"
copyright = author
release = tubal.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "py:obj"
myst_heading_anchors = 4
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_default_options = {"exclude-members": "set_score_request, set_fit_request"}
napoleon_google_docstring = False
napoleon_use_rtype = False

html_theme = "furo"
html_title = "tubal"
html_show_sourcelink = False
