"""The server's answers and its guards, over HTTP on a port of its own."""

import ast
import http.client
import json
import re
import threading
import tomllib
from pathlib import Path

import numpy as np
import pytest

import epiplan as ep
import epiplan.web
from epiplan.web.server import MOST_BYTES, Server
from epiplan.web.worker import Job, Worker
from tests.web.serving import served

# x' = -u x from 1. To end at `cap`, the best u is -ln(cap) / 10 throughout.
DECAY = ep.Problem(
    time={"end": 10},
    parameters={"cap": 0.2},
    compartments={"x": 1},
    controls={"u": {"min": 0, "max": 0.3, "period": 2}},
    flows={"out": "x ->: u * x"},
    objective={"minimize": "total(u^2)"},
    constraints={"low": "final(x) <= cap"},
    options={"light": {"u": 0.1}},
)
CAP, MAX = "0", "1"  # the sliders' places
JSON = {"Content-Type": "application/json"}


@pytest.fixture(scope="module")
def server():
    with served(DECAY) as running:
        yield running


def request(server, path, body=None, headers=JSON):
    connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=300)
    connection.request("GET" if body is None else "POST", path, body, headers)
    response = connection.getresponse()
    content = response.read().decode()
    connection.close()
    return response.status, content


def ask(server, **question):
    status, text = request(server, "/ask", json.dumps(question))
    assert status == 200, text
    return [json.loads(line) for line in text.splitlines()]


def last(events, kind="answer"):
    return [event[kind] for event in events if kind in event][-1]


def test_the_plan_follows_a_cap_after_a_draft(server):
    events = ask(server, values={CAP: 0.1})
    kinds = [kind for event in events for kind in event]
    assert kinds.index("draft") < kinds.index("answer")
    assert last(events)["status"] == "optimal"
    assert last(events)["cost"] == pytest.approx(np.log(0.1) ** 2 / 10, 2e-3)


def test_a_plan_of_ones_own_is_measured_and_its_problem_file_gives_it_again(server):
    ask(server)
    answer = last(ask(server, own={"times": [0, 4], "levels": [[0.1, 0.15]]}))
    assert answer["verdict"] == "broken"
    assert answer["limits"][0]["value"] == pytest.approx(np.exp(-1.3), 1e-5)
    assert answer["others"][0]["status"] == "optimal"
    text = request(server, f"/answers/{answer['number']}/problem")[1]
    again = ep.simulate(ep.Problem(**tomllib.loads(text)), "my plan")
    assert again.objective == pytest.approx(answer["cost"]) == 0.175


def test_an_option_is_shown(server):
    answer = last(ask(server, option=0))
    assert (answer["option"], answer["cost"]) == ("light", pytest.approx(0.1))


def test_an_infeasible_setting_gets_changes_that_work(server):
    events = ask(server, values={CAP: 0.03})
    assert last(events)["status"] == "infeasible"
    remedies = {x["remedy"]["slider"]: x["remedy"]["value"] for x in events if "remedy" in x}
    assert np.exp(-3) <= remedies[int(CAP)] < 0.06
    assert -np.log(0.03) / 10 <= remedies[int(MAX)] < 0.4


def test_a_value_that_the_problem_refuses_is_explained(server):
    assert "above its max" in last(ask(server, values={MAX: -1}), "error")


@pytest.mark.parametrize(
    "body",
    [
        *('{"values": {"0": "0.1"}}', '{"values": {"0": NaN}}', '{"values": {"0": true}}'),
        *('{"values": {"0": 1e999}}', '{"values": {"cap": 0.1}}', '{"values": {"9": 0.1}}'),
        *('{"file": "plan.csv"}', '{"option": "light"}', '{"option": -1}', "[]", "{"),
        '{"own": {"times": [4, 0], "levels": [[0, 0]]}}',
        '{"own": {"times": [0], "levels": "plan.csv"}}',
    ],
)
def test_only_numbers_for_what_is_offered_are_taken(server, body):
    assert request(server, "/ask", body)[0] == 400


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "other.example"},
        {"Origin": "http://other.example"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
    ],
)
def test_another_host_or_site_is_refused(server, headers):
    assert request(server, "/problem", headers=headers)[0] == 403
    assert request(server, "/ask", "{}", JSON | headers)[0] == 403


def test_other_requests_are_refused(server):
    assert request(server, "/ask", " " * (MOST_BYTES + 1))[0] == 413
    assert request(server, "/ask", "{}", {"Content-Type": "text/plain"})[0] == 415
    for path in ("/../server.py", "/server.py", "/answers/999/report", "/answers/1/other"):
        assert request(server, path)[0] == 404


def test_it_listens_on_the_loopback_address_and_says_if_the_port_is_taken(server):
    assert server._socket.getsockname()[0] == "127.0.0.1"
    with pytest.raises(ep.InputError, match="another --port"):
        Server(DECAY, server.port)


def test_a_newer_job_cancels_the_running_one_and_replaces_the_waiting_one():
    worker, ran = Worker(), []
    started, release, finished = (threading.Event() for _ in range(3))

    def slow(job):
        started.set()
        release.wait(60)
        job.emit(answer="late")

    events = []
    worker.submit(Job(slow, events.append))
    assert started.wait(60)
    for k in range(50):
        worker.submit(Job(lambda job, k=k: (ran.append(k), finished.set()), lambda event: None))
    release.set()
    assert finished.wait(60)
    worker.close(60)
    assert ran == [49]
    assert list(filter(None, events)) == [{"superseded": True}]


def test_the_server_uses_the_public_interface_alone():
    for path in Path(epiplan.web.__file__).parent.glob("*.py"):
        text = path.read_text(encoding="utf-8")
        modules = [x.module for x in ast.walk(ast.parse(text)) if isinstance(x, ast.ImportFrom)]
        assert not [x for x in modules if re.match(r"epiplan\.(?!web)", x)], path
        assert set(re.findall(r"\bep\.(\w+)", text)) <= set(ep.__all__), path
