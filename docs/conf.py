"""Sphinx's settings for the site. With `-t quick`, the demos run at their small sizes."""

import logging

import pennylane_epsr

logging.getLogger("qiskit").setLevel(logging.WARNING)  # or each of its passes is on a demo's page

project, release = "pennylane-epsr", pennylane_epsr.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme = "furo"
html_show_copyright = False

DEMO_ARGUMENTS = ["--quick"] if "quick" in globals().get("tags", ()) else []
sphinx_gallery_conf = {
    "examples_dirs": "../demos",
    "gallery_dirs": "demos",
    "filename_pattern": ".",
    "reset_argv": lambda *_: DEMO_ARGUMENTS,
    "abort_on_example_error": True,
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
}
suppress_warnings = ["config.cache"]  # a function among the settings cannot be stored


def keep_bars(app, what, name, obj, options, lines):
    """In a docstring, |x| is a size and no substitution."""
    lines[:] = [line if ">>>" in line else line.replace("|", r"\|") for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", keep_bars)
