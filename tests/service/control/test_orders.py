import pytest

from kinewave import KinewaveError
from kinewave_service.control.orders import Orders
from kinewave_service.settings import OutputSettings


def test_orders_are_restored_whole():
    output = OutputSettings(gain=0.1 + 0.2, speed_limit=30.0, bias_s=20.0)
    orders = Orders(model="a", previous_model="b", shadow="c", running=False, output=output, disabled=frozenset({4, 9}))
    assert Orders.from_json(orders.to_json()) == orders


@pytest.mark.parametrize("text", [b"", b'{"running": 7}', b'{"output": {"gain": 1e9}}'])
def test_damaged_orders_are_refused(text):
    with pytest.raises(KinewaveError):
        Orders.from_json(text)
