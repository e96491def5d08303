"""Sphinx configuration."""

import os
import sys
import warnings
from pathlib import Path

import mne_nsources

sys.path.insert(0, str(Path(__file__).parent))
from tutorial_data import runnable_pattern

project = "mne-nsources"
author = "The mne-nsources developers"
copyright = f"2026, {author.lower()}"
release = mne_nsources.__version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.intersphinx",
    "sphinx.ext.mathjax",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
    "sphinxcontrib.bibtex",
    "tutorial_data",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path = ["_static"]
html_css_files = ["output.css"]
html_theme_options = {"header_links_before_dropdown": 6, "navigation_with_keys": False}
# Only the tutorials and the API have pages below them.
html_sidebars = {
    page.stem: [] for page in Path(__file__).parent.glob("*.rst") if page.stem != "api"
}
bibtex_bibfiles = ["references.bib"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
# Less the optional sections, and two rules that MNE's style departs from.
numpydoc_validation_checks = {"all", "GL01", "ES01", "EX01", "SA01", "RT02"}
# Dataclass fields are documented with their class, and results are not built by hand.
numpydoc_validation_exclude = {
    r"\.(SourceCount\w+|(Epoch|Group)SourceCounts|MethodComparison|Simulation)$"
}
nitpicky = True
# Links to other projects need the network, which a build must not.
if os.environ.get("MNE_NSOURCES_DOC_ONLINE"):
    intersphinx_mapping = {"mne": ("https://mne.tools/stable", None)}
nitpick_ignore_regex = [("py:.*", r"mne\..*")]
# A tutorial's warning is shown without the path that it was built in.
warnings.formatwarning = lambda text, kind, *_, **__: f"{kind.__name__}: {text}\n"
sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "auto_tutorials",
    "filename_pattern": runnable_pattern(),
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "remove_config_comments": True,
    "ignore_repr_types": r"matplotlib\.|mne\.viz",
    "download_all_examples": False,
}
