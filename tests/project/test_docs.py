import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import stiefel_any as st

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
INTEGRATIONS = ["torch", "optax", "geoopt", "pymanopt", "pymor", "sklearn"]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_examples_run(page):
    """A page's examples continue each other, and hold their own assertions."""
    code = "\n".join(examples(page))
    assert "assert" in code
    exec(compile(code, page.name, "exec"), {"__name__": "example"})


def test_docstring_examples():
    modules = ["stiefel_any", "stiefel_any.subspaces", "stiefel_any.backends._registry"]
    for package in (st.integrations,):
        modules += [m.name for m in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")]
    flags = doctest.NORMALIZE_WHITESPACE
    results = [doctest.testmod(importlib.import_module(m), optionflags=flags) for m in modules]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 20


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor and not anchor.startswith("stiefel_any."):  # Sphinx resolves those
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_reference_lists_every_name():
    index, documented, module = (ROOT / "docs" / "api.md").read_text("utf-8"), set(), None
    for page in (ROOT / "docs" / "reference").glob("*.md"):
        for kind, name in re.findall(r"^\.\. (\w+):: (\S+)", page.read_text("utf-8"), re.M):
            module = name if kind == "currentmodule" else module
            documented.add((module, name))
    modules = ["", ".subspaces", ".backends", ".examples"]
    modules += [f".integrations.{name}" for name in INTEGRATIONS]
    for module in (importlib.import_module(f"stiefel_any{name}") for name in modules):
        for name in module.__all__:
            if callable(getattr(module, name)):
                assert f"[`{name}`](#{module.__name__}.{name})" in index
                assert (module.__name__, name) in documented
            else:
                assert f"`{name}`" in index


def test_the_contents_list_every_page():
    contents = (ROOT / "docs" / "index.md").read_text("utf-8")
    assert set(re.findall(r"\((\w+\.md)\)", contents)) == {p.name for p in PAGES[1:]} - {"index.md"}
