"""Settings for every test, the docstring examples included."""

import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

pytest.register_assert_rewrite("figures", "systems")
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Hypothesis also draws numbers that it finds in the modules imported so far, which would make the
# examples depend on the order of the tests.
providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture(autouse=True)
def _no_dropped_bound(request, monkeypatch):
    """A design hides a bound that turns out to be above it. In a test, that is a failure."""

    def fail(incumbent):
        pytest.fail(f"the bound {incumbent.bound} is above the verified value {incumbent.value}")

    if "drops_a_bound" not in request.keywords:
        monkeypatch.setattr("ctrlbmi.problem.incumbent.Incumbent.drop_bound", fail)


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    """Examples write files and open figures; neither outlives its test."""
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")
