"""Sphinx's settings for the manual. `make docs` builds it, with no network."""

import gpuvol

project = "gpuvol"
release = gpuvol.__version__

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinxarg.ext"]
myst_heading_anchors = 3  # Links to headings then work here as they do in a repository's viewer.

default_role = "py:obj"
smartquotes = False  # They would turn the two hyphens of a flag into a dash.
add_module_names = True
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False

html_theme = "furo"
html_title = "gpuvol"
html_show_copyright = False
