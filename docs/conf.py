"""Sphinx configuration. ``make docs`` builds the manual."""

import pefem_dolfinx

project = "pefem_dolfinx"
release = pefem_dolfinx.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["gallery.css"]
html_show_copyright = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
