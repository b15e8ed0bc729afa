"""The settings of `make docs`, which builds the manual and the docstrings into one site."""

import re
from importlib.metadata import version as installed_version

project = "hedepso_jax"
author = "The hedepso_jax developers"
release = installed_version("hedepso-jax")

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# Headings get the anchors that GitHub gives them, so one link serves both.
myst_heading_anchors = 3
# Set dashes, but leave quotation marks straight: they often surround a value to copy.
smartquotes_action = "D"

# Docstrings put code between single backticks.
default_role = "code"
autodoc_member_order = "bysource"
add_module_names = False
toc_object_entries_show_parents = "hide"
maximum_signature_line_length = 80
napoleon_use_ivar = True
napoleon_attr_annotations = False

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["site.css"]


def keep_symbols_plain(app, kind, name, member, options, lines):
    """Escape what is plain in `help()`, but markup in reStructuredText."""
    for index, line in enumerate(lines):
        line = re.sub(r"(^ +[\w, ]+: [A-Za-z])\.", r"\1\\.", line)  # "size: N." is no list item
        lines[index] = re.sub(r"(`[\w.]+`)s\b", r"\1\\ s", line)  # the plural of a name
    if lines and "`" not in lines[0]:
        lines[0] = lines[0].replace("|", r"\|")  # "|x|" is no substitution


def link_pages(app, kind, name, member, options, lines):
    """Make a docstring's "docs/auto.md" a link, which the build then checks."""
    page = r"`?(docs/([\w-]+)\.md(?:#[\w-]+)?)`?"
    lines[:] = [re.sub(page, r":doc:`\1 </\2>`", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", link_pages)
    app.connect("autodoc-process-docstring", keep_symbols_plain, priority=400)  # before napoleon
