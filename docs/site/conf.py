"""Sphinx's settings. `make docs` gathers the pages in build/manual, and builds them there."""

import warnings
from importlib import metadata

# threeML imports a deprecated part of astroquery.
warnings.filterwarnings("ignore", "astroquery.vo_conesearch")

project = "threeml-ixpe"
release = metadata.version(project)
copyright = "The threeml-ixpe developers"

extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
exclude_patterns = ["docs/site"]
templates_path = ["templates"]
html_theme = "furo"
html_title = project
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_show_sourcelink = False
default_role = "code"

myst_heading_anchors = 3
nb_execution_mode = "off"  # the Makefile has run the notebooks
nb_merge_streams = True

autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
