import http.client
import json

import httpx
import pytest
import schemathesis
from hypothesis import given, settings
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks
from websockets.sync.client import connect

from tests.support.service import GIVEN_LIMIT, UNADAPTED, assert_decoded


@pytest.fixture
def api(service):
    with httpx.Client(base_url=service.http, trust_env=False, timeout=60) as client:
        yield client


def test_status(api, service, rig, spikes, joint_model):
    with service.counting() as grown:
        estimates = rig.play(spikes.messages())
    status = api.get("/v1/status").json()
    assert (status["state"], status["model"], status["rig"]) == ("ok", joint_model.id, "left booth")
    assert (grown["events"], grown["bins"]) == (len(spikes.time_ns), len(estimates))
    assert 0 < status["latency_us"]["p50"] <= status["latency_us"]["p99"] <= status["latency_us"]["max"]
    assert api.get("/healthz").json() == {"state": "ok"}


def test_models(api, files, joint_model, counts_model):
    content = (files / "counts.kwm").read_bytes()
    assert api.post("/v1/models", content=content).json() == {"id": counts_model.id}
    assert [model["id"] for model in api.get("/v1/models").json()].count(counts_model.id) == 1
    assert api.get(f"/v1/models/{counts_model.id}").content == content
    equations = [{"width": None} | equation for equation in joint_model.describe()["equations"]]
    assert api.get("/v1/model").json()["equations"] == equations
    assert api.put("/v1/model", json={"id": "0" * 16}).status_code == 404
    assert api.put("/v1/model", json={"id": counts_model.id}).json()["id"] == counts_model.id
    assert api.post("/v1/model/rollback").json()["id"] == joint_model.id


def test_run_control(api):
    states = [api.post(f"/v1/decoding/{action}").json()["state"] for action in ("stop", "reset", "start")]
    assert [state == "stopped" for state in states] == [True, True, False]


@pytest.mark.parametrize("method", ["PUT", "PATCH"])
def test_settings_change_only_what_is_named(api, method):
    api.request(method, "/v1/settings", json={"speed_limit": 3})
    api.request(method, "/v1/settings", json={"gain": 2})
    assert api.get("/v1/settings").json() == {
        "gain": 2,
        "speed_limit": 3,
        "stall_ms": 60_000,
        **UNADAPTED,
        **GIVEN_LIMIT,
    }
    assert api.request(method, "/v1/settings", json={"speed_limit": None}).json()["speed_limit"] is None


@pytest.mark.parametrize(
    "body",
    [
        b'{"gain": NaN}',
        b'{"gain": -1}',
        b'{"gain": null}',
        b'{"gian": 2}',
        b'{"\\ud800": 1}',
        b"{",
        b"\xff",
        b"[" * 9999,
    ],
    ids=lambda body: repr(body[:16]),
)
def test_bad_settings_change_nothing(api, body):
    response = api.patch("/v1/settings", content=body, headers={"content-type": "application/json"})
    assert response.status_code in (400, 422)
    assert isinstance(response.json()["detail"], str)
    assert api.get("/v1/settings").json()["gain"] == 1


def test_an_oversized_upload_is_refused_before_it_is_sent(service):
    connection = http.client.HTTPConnection(service.http.removeprefix("http://"), timeout=60)
    connection.request("POST", "/v1/models", headers={"Content-Length": str(256 * 2**20 + 1)})
    response = connection.getresponse()
    assert (response.status, b"limit" in response.read()) == (413, True)
    connection.close()


def test_an_oversized_body_of_unstated_length_is_refused(api):
    response = api.put("/v1/settings", content=iter([b" " * 70_000]), headers={"content-type": "application/json"})
    assert response.status_code == 413


@settings(max_examples=30)
@given(st.integers(0, 10**9), st.binary(max_size=8))
def test_a_damaged_upload_is_refused_or_is_the_same_model(api, files, counts_model, place, damage):
    content = (files / "counts.kwm").read_bytes()
    at = place % len(content)
    response = api.post("/v1/models", content=content[:at] + damage + content[at + 4 :])
    assert response.status_code == 422 or response.json() == {"id": counts_model.id}


def test_the_websocket_carries_the_estimates(service, rig, spikes, joint_model):
    with connect(service.http.replace("http", "ws") + "/v1/estimates", proxy=None) as socket:
        echoed = rig.play(spikes.messages()[:100])
        received = [json.loads(socket.recv(60)) for _ in echoed]
    assert received == echoed
    assert_decoded(received, spikes.decoded(joint_model), slice(100))


def test_metrics(api, service, rig, spikes, joint_model):
    rig.play(spikes.messages())
    counters = service.counters()
    samples = [
        sample for family in text_string_to_metric_families(api.get("/metrics").text) for sample in family.samples
    ]
    values = {sample.name: sample.value for sample in samples}
    assert {name: values[f"kinewave_{name}_total"] for name in counters} == counters
    buckets = [sample.value for sample in samples if sample.name == "kinewave_latency_seconds_bucket"]
    assert buckets == sorted(buckets)
    assert buckets[-1] == values["kinewave_latency_seconds_count"] >= len(spikes.messages())
    assert {"state": "ok", "model": joint_model.id} in [sample.labels for sample in samples]


def test_the_api_is_documented(api):
    assert "/openapi.json" in api.get("/docs").text
    assert api.get("/openapi.json").json()["components"]["schemas"]["Status"]["properties"]["counters"]["examples"]


def test_every_route_keeps_to_its_schema(api, service):
    conformance = [checks.status_code_conformance, checks.content_type_conformance, checks.response_schema_conformance]

    @settings(max_examples=15)
    @given(st.data())
    def check(operation, data):
        case = data.draw(operation.as_strategy())
        case.call_and_validate(base_url=service.http, checks=[not_a_server_error, *conformance], timeout=60)

    for operation in schemathesis.openapi.from_dict(api.get("/openapi.json").json()).get_all_operations():
        check(operation.ok())
    assert api.get("/healthz").status_code == 200
