"""Sphinx's settings. Notebooks are shown with their stored outputs; the slow tests run them."""

from pymc_demf import __version__

project, author, release = "pymc-demf", "The pymc-demf developers", __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
nb_execution_mode = "off"
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_param = napoleon_use_rtype = False
