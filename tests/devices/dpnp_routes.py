"""A pytest plugin for `.ci/dpnp`: keep the tests on dpnp, and run each by both routes.

dpnp's arrays live in device memory, behind a queue, even on a CPU. But that device is named "cpu",
so the maps take the route for devices only when told to.
"""

import dpnp
import pytest

from stiefel_any.backends import Backend


def pytest_collection_modifyitems(config, items):
    def on_dpnp(item):
        return "dpnp" in map(str, item.callspec.params.values())

    config.hook.pytest_deselected(items=[item for item in items if not on_dpnp(item)])
    items[:] = filter(on_dpnp, items)


@pytest.fixture(autouse=True, params=["cpu_route", "device_route"])
def sycl_route(request, monkeypatch):
    if request.param == "device_route":
        monkeypatch.setattr(
            Backend, "waits", lambda b, x: isinstance(x, dpnp.ndarray) and b.known(x)
        )
    return request.param
