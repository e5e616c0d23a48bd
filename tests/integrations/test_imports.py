import doctest
import importlib
import subprocess
import sys

import pytest


@pytest.mark.longer
@pytest.mark.parametrize("extra", ["pymanopt", "geoopt", "torch", "optax", "sklearn"])
def test_a_missing_library_names_its_extra(extra):
    script = f"import sys; sys.modules['{extra}'] = None; import stiefel_any.integrations.{extra}"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert f"install the extra stiefel-any[{extra}]" in run.stderr


@pytest.mark.parametrize("name", ["torch._constrain", "torch._layer", "optax"])
def test_docstring_examples(name):
    pytest.importorskip(name.partition(".")[0])
    result = doctest.testmod(importlib.import_module(f"stiefel_any.integrations.{name}"))
    assert result.attempted and not result.failed
