"""Sphinx's settings for the site: `./run docs`."""

import re
from pathlib import Path

from lightning_oqs import __version__

ROOT_PAGES = {"index": "README.md", "contributing": "CONTRIBUTING.md"}

project, release = "lightning-oqs", __version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]
templates_path = ["_templates"]
exclude_patterns = ["**/checkpoints", "**/.ipynb_checkpoints"]

html_theme, html_title = "furo", project
html_static_path, html_css_files = ["_static"], ["wide.css"]
html_show_copyright = html_copy_source = False
copybutton_exclude = ".linenos, .gp, .go"

myst_heading_anchors = 3
# The tutorials are stored with their output at full size. The tests run them.
nb_execution_mode = "off"
# LaTeX would need a script from elsewhere, so a `Qobj` is shown as text.
nb_mime_priority_overrides = [("html", "text/latex", None)]

# The public members of each class. Its others serve the solver.
autosummary_context = {
    "methods_of": {
        "System": "size",
        "Lattice": "size, coordinates, pairs",
        "Result": "load, final, warnings, array, to_xarray, to_dataframe, plot, state",
        "State": "load, measure, reduced, reduced_errors, to_qobj, fidelity",
        "Sweep": "plot",
        "Response": "load",
        "TimeStep": "load_from_checkpoint",
        "Network": "forward, start_in",
        "StepSolver": "draw, loss, optimizer_for, updates_for, report, sample, change",
    }
}
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_custom_sections = [("Attributes", "params_style")]
default_role = "py:obj"


def keep_equations(app, what, name, value, options, lines):
    """In the docstrings | and * are mathematics, which reStructuredText would take for markup."""
    for number, line in enumerate(lines):
        if line.strip() == "Example:":
            break
        lines[number] = re.sub(r"(`[^`]*`)|([|*])", lambda m: m[1] or "\\" + m[2], line)


def take_in_root_pages(app, name, source):
    """The README and the guide for contributors stand outside docs/, where a clone shows them."""
    if name in ROOT_PAGES:
        text = (Path(app.srcdir).parent / ROOT_PAGES[name]).read_text(encoding="utf-8")
        source[0] = text.replace("](docs/", "](") + "\n" + source[0]
    source[0] = re.sub(r"\]\((\.\./)?CONTRIBUTING\.md", "](contributing.md", source[0])


def setup(app):
    app.connect("source-read", take_in_root_pages)
    app.connect("autodoc-process-docstring", keep_equations, priority=100)
