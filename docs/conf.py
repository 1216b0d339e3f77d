"""Sphinx settings for the manual."""

import scipy_cubic

project = "scipy-cubic"
author = "the scipy-cubic developers"
copyright = f"2026, {author}"
release = scipy_cubic.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "numpydoc"]
# The files in benchmarks/ are generated tables, which pages include.
exclude_patterns = ["_build", "benchmarks/*.rst"]
default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_theme_options = {"page_width": "1150px", "body_max_width": "none"}
