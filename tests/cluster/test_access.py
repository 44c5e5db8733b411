"""Only the run that started a cluster can use it."""

import knocking
import pytest

from sleepbatch.errors import UsageError
from sleepbatch.job.settings import Cluster


def without_keys():
    raise AssertionError("It must not be started.")


@pytest.mark.parametrize("name", [None, "distributed.deploy.local.LocalCluster"])
def test_a_client_without_the_keys_is_refused(name):
    options = {"protocol": "tcp://", "n_workers": 1, "threads_per_worker": 1, "silence_logs": 50}
    assert knocking.knock(Cluster.model_validate({"class": name, "options": options})) == knocking.CLOSED


def test_the_dashboard_starts_if_it_is_asked_for():
    found = knocking.knock(Cluster(dashboard=True))
    assert "/status" in found["routes"] and found | {"routes": ["/health"]} == knocking.CLOSED


def test_a_class_that_takes_no_keys_is_not_started():
    with pytest.raises(UsageError, match="trusted_network"):
        knocking.knock(Cluster.model_validate({"class": f"{__name__}.without_keys"}))
