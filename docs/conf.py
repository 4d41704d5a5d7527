"""Sphinx's settings. Notebooks are shown with their stored outputs; the slow tests run them."""

import re

from pymc_demf import __version__

project, author, release = "pymc-demf", "The pymc-demf developers", __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
# Lines of 100 characters then fit without scrolling.
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}
html_show_copyright = False
nb_execution_mode = "off"
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "signature"
python_maximum_signature_line_length = 88
python_use_unqualified_type_names = True
# Shown by these names, which the top of reference.rst explains.
autodoc_type_aliases = {
    name: name
    for name in (
        *("ArrayLike", "AxesGrid", "Executor", "FieldNames", "FilePath", "Lengths", "Points"),
        *(
            "Data",
            "Labels",
            "Names",
            "TermPriors",
            "Polygons",
            "RandomSeed",
            "Results",
            "TensorLike",
            "Times",
        ),
    )
}
napoleon_use_param = napoleon_use_rtype = False


def _plain_aliases(app, what, name, obj, options, signature, returns):
    """Sphinx prints its own wrapper around an alias that stands inside another type."""
    wrapper = re.compile(r"TypeAliasForwardRef\('(\w+)'\)")
    return tuple(text and wrapper.sub(r"\1", text) for text in (signature, returns))


def setup(app):
    app.connect("autodoc-process-signature", _plain_aliases)
