"""Cross each test with the methods and the devices.

A test that takes ``method`` runs for all of them, or for those in its ``methods`` mark. The
simulated device is slow, so by default it gets a fixed share of each test's cases, spread over the
methods. TORCHDP_TEST_ALL=1 runs the whole cross product, and more examples of each property.
"""

import os
import zlib

import pytest

from tests.robustness.methods import METHODS

RUN_ALL = os.environ.get("TORCHDP_TEST_ALL") == "1"
_ONE_IN = 24
#: stclu_batch holds a set's n-by-n distances, so test_limits.py has its smallest budget instead.
_TINY_BUDGETS = ("test_any_budget", "test_one_row_a_tile")


def pytest_configure(config):
    config.addinivalue_line("markers", "methods(methods): the methods that a test applies to")


def pytest_generate_tests(metafunc):
    if "method" in metafunc.fixturenames:
        mark = metafunc.definition.get_closest_marker("methods")
        chosen = mark.args[0] if mark else METHODS
        if metafunc.function.__name__ in _TINY_BUDGETS:
            chosen = [method for method in chosen if method.name != "stclu_batch"]
        metafunc.parametrize("method", chosen, ids=[method.name for method in chosen])


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    def is_left_out(item):
        params = getattr(getattr(item, "callspec", None), "params", {})
        simulated = params.get("device") == "sim" and "method" in params
        ours = item.path.parent.name == "robustness"
        return ours and simulated and zlib.crc32(item.name.encode()) % _ONE_IN

    if not RUN_ALL:
        config.hook.pytest_deselected(items=[item for item in items if is_left_out(item)])
        items[:] = [item for item in items if not is_left_out(item)]
