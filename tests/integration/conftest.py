import pytest

from tests.support.brokers import MOSQUITTO, Broker
from tests.support.processes import Processes


@pytest.fixture
def start(tmp_path):
    with Processes(tmp_path) as processes:
        yield processes


@pytest.fixture
def has_mosquitto(need):
    need("mosquitto", MOSQUITTO, "Mosquitto is not installed")


@pytest.fixture
def mosquitto(has_mosquitto):
    with Broker("mosquitto") as running:
        yield running


@pytest.fixture(params=["amqtt", "mosquitto"])
def broker(request):
    if request.param == "mosquitto":
        request.getfixturevalue("has_mosquitto")
    with Broker(request.param) as running:
        yield running
