"""Sphinx configuration. ``make docs`` builds the manual."""

from pathlib import Path

import jupytext
import nbclient

import pefem_dolfinx

DOCS = Path(__file__).resolve().parent
DEMOS = DOCS.parent / "demos"

project = "pefem_dolfinx"
release = pefem_dolfinx.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
exclude_patterns = ["_build", "jupyter_execute"]
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["gallery.css"]
html_show_copyright = False
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_preserve_defaults = True
python_use_unqualified_type_names = True
python_maximum_signature_line_length = 100
napoleon_use_ivar = True


def run_tutorial(app):
    """Turn demos/tutorial.py into a page with its pictures, unless that page is up to date."""
    script = DEMOS / "tutorial.py"
    page = DOCS / "tutorial.ipynb"
    if page.exists() and page.stat().st_mtime > script.stat().st_mtime:
        return
    notebook = jupytext.read(script)
    notebook.cells = [cell for cell in notebook.cells if cell.cell_type != "raw"]
    resources = {"metadata": {"path": str(DEMOS)}}
    nbclient.NotebookClient(notebook, kernel_name="python3", resources=resources).execute()
    jupytext.write(notebook, page)


def setup(app):
    app.connect("builder-inited", run_tutorial)
