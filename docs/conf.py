"""Settings of the documentation site: sphinx-build -W docs site"""

import importlib.util

from docutils import nodes
from latex2mathml.converter import convert

import stiefel_any

project, release = "stiefel-any", stiefel_any.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3  # the anchors that a plain Markdown viewer gives

default_role = "code"
add_module_names = False
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # an array of any library is `Any`; the docstrings give the shapes
# The adapters' docstrings can be read without their libraries.
_PEERS = ("torch", "jax", "geoopt", "optax", "pymanopt", "pymor", "sklearn")
autodoc_mock_imports = [name for name in _PEERS if importlib.util.find_spec(name) is None]
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False

html_theme = "furo"
html_title = project
html_show_copyright = False
html_math_renderer = "mathml"


def _mathml(translator, node):
    """Browsers draw MathML themselves, so the site needs no script and no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
