"""Sphinx's settings. The site needs no network, to build or to read."""

from importlib.metadata import version as installed_version

project = "hmwave"
release = installed_version("hmwave")

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
myst_heading_anchors = 3  # as on GitHub, so that one link serves both
default_role = "literal"  # docstrings put names in single backquotes
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in plainer words
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = "hmwave"
html_show_copyright = False
html_show_sourcelink = False
# The theme's top bar would list every page, so the groups go in the sidebar.
templates_path = ["_templates"]
html_sidebars = {"**": ["contents.html"]}
html_theme_options = {"navbar_center": [], "secondary_sidebar_items": ["page-toc"]}
