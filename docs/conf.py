"""Settings of the documentation site: sphinx-build -W docs site"""

import inspect

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.ext.autodoc.mock import _MockObject
from sphinx.util.inspect import stringify_signature

import stiefel_any

project, release = "stiefel-any", stiefel_any.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3  # the anchors that a plain Markdown viewer gives

default_role = "code"
add_module_names = False
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give types and shapes
# The adapters' libraries are mocked even if installed, so that every build is the one that the
# `docs` extra alone gives.
autodoc_mock_imports = ["torch", "jax", "geoopt", "optax", "pymanopt", "pymor", "sklearn"]
# The mocks must stand for classes in `Tensor | None` and in `isinstance`.
_MockObject.__or__ = _MockObject.__ror__ = lambda self, _: self
_MockObject.__instancecheck__ = lambda _, value: isinstance(value, _MockObject)
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False

html_theme = "furo"
html_title = project
html_show_copyright = False
html_math_renderer = "mathml"
html_static_path, html_css_files = ["static"], ["math.css"]


def _mathml(translator, node):
    """Browsers draw MathML themselves, so the site needs no script and no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def _own_signature(app, what, name, obj, *_):
    """A class with a mocked base would show the mock's (*args, **kwargs)."""
    if what == "class" and issubclass(obj, _MockObject):
        signature = inspect.signature(obj.__init__.__get__(obj))
        return stringify_signature(signature, show_annotation=False), None
    return None


def setup(app):
    app.connect("autodoc-process-signature", _own_signature)
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
