"""The server's answers and its guards, over HTTP on a port of its own."""

import http.client
import io
import json
import re
import threading
import tomllib
import zipfile

import numpy as np
import pytest

import epiplan as ep
from epiplan.web.questions import Offer
from epiplan.web.server import MOST_BYTES, Server
from epiplan.web.session import Session
from epiplan.web.worker import PageJob, Worker
from tests.reporting.cases import closest, sir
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
    content = response.read()
    connection.close()
    return response.status, content if path.endswith("result") else content.decode()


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
    assert answer["badge"] == ["Your plan: breaks “low”", "bad"]
    assert f"{np.exp(-1.3):.4g} against 0.2" in answer["headline"]
    assert (
        f"{1 - 0.175 / (np.log(0.2) ** 2 / 10):.0%} less than the best plan" in answer["headline"]
    )
    text = request(server, f"/answers/{answer['token']}/problem")[1]
    again = ep.simulate(ep.Problem(**tomllib.loads(text)), "my plan")
    assert again.objective == pytest.approx(answer["cost"]) == 0.175


def test_an_option_is_shown(server):
    answer = last(ask(server, option=0))
    assert (answer["name"], answer["cost"]) == ("“light”", pytest.approx(0.1))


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
        *(
            '{"file": "plan.csv"}',
            '{"option": "light"}',
            '{"option": -1}',
            "[]",
            "{",
            '{"reports": [1]}',
        ),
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


def test_a_newer_job_cancels_its_own_tabs_older_ones_and_no_others():
    worker, ran, events = Worker(), [], []
    started, release, finished = (threading.Event() for _ in range(3))

    def slow(job):
        started.set()
        release.wait(60)
        job.emit(answer="late")

    worker.submit(PageJob(slow, events.append))
    assert started.wait(60)
    worker.submit(PageJob(lambda job: ran.append("other"), lambda event: None, tab=1))
    for k in range(50):
        worker.submit(PageJob(lambda job, k=k: (ran.append(k), finished.set()), lambda event: None))
    release.set()
    assert finished.wait(60)
    worker.close(60)
    assert (ran, events) == (["other", 49], [None])


def test_a_page_of_another_problem_is_told_so(server):
    assert request(server, "/ask", json.dumps({"key": Offer(DECAY.set(cap=0.3)).key}))[0] == 409
    assert ask(server, key=Offer(DECAY).key)


def test_a_plan_that_cannot_be_carried_out_is_marked(server):
    answer = last(ask(server, own={"times": [0], "levels": [[0.4]]}))
    assert answer["badge"] == ["Your plan: cannot be carried out", "bad"]
    assert "outside its bounds" in answer["html"]["alerts"]


def test_the_downloads_say_what_was_changed_and_hold_what_they_cite(server):
    token = last(ask(server, values={CAP: 0.1}))["token"]
    report = request(server, f"/answers/{token}/report")[1]
    assert "<h1>What if… cap: 0.1 (was 0.2)</h1>" in report and "plan.csv" not in report
    archive = zipfile.ZipFile(io.BytesIO(request(server, f"/answers/{token}/result")[1]))
    assert b"plan.csv" in archive.read("result/report.html") and archive.read("result/plan.csv")


def events_of(session, **asked):
    events = []
    session.answer(session.offer.read(json.dumps(asked)), PageJob(None, events.append))
    return events


def place_of(session, label):
    return str([slider.label for slider in session.offer.sliders].index(label))


def test_the_closest_plan_does_not_depend_on_the_setting_before():
    problem = sir(constraints={"cap": "I <= limit"})
    session = Session(problem)
    events_of(session)
    events = events_of(session, values={place_of(session, "limit"): 0.0005})
    assert last(events)["cost"] == pytest.approx(closest(problem.set(limit=0.0005)).objective)
    assert last(events, "remedy")["name"].startswith("limit: 0.0")


def test_a_setting_that_turns_a_flow_round_is_refused():
    session = Session(sir())
    with pytest.raises(ep.InputError, match="infection would run backwards"):
        events_of(session, values={place_of(session, "beta"): -1})
    returning = sir(
        flows={"infection": "S -> I: beta * (1 - u) * S * I", "back": "R -> I: -gamma * I"}
    )
    session = Session(returning)
    assert last(events_of(session, values={place_of(session, "beta"): 0.45}))["status"] == "optimal"


def test_with_every_decision_fixed_the_one_plan_left_is_measured():
    window = {"min": 0.3, "max": 0.3, "rest": 0, "during": ["start", "start + 4"]}
    problem = DECAY.set(
        controls={"u": window}, decisions={"start": {"min": 0, "max": 5}}, options=None
    )
    session = Session(problem)
    answer = last(events_of(session, values={place_of(session, "start"): 2.5}))
    assert answer["cost"] == pytest.approx(4 * 0.3**2) and not answer["plans"][0][0]["control"]
    assert f"{np.exp(-1.2):.4g}" in answer["headline"]


def test_typed_or_pasted_reports_give_the_rules_level():
    seen = {"observes": "1e4 * infection", "kind": "new", "every": 5, "noise": "none"}
    rule = {"u": {"rule": "seen / 10000 + previous(seen) / 5000"}}
    labels = {"u": {"name": "cut in contacts", "unit": "%"}}
    session = Session(sir(signals={"seen": seen}, policy=rule, labels=labels, constraints=None))

    def advice(text):
        return last(events_of(session, reports=text), "advice")

    for text in ("900 1200 1100", "900, 1,200, 1,100", "time\tseen\n5\t900\n10\t1200\n15\t1100"):
        assert "Hold cut in contacts at 35%, from day 15 until day 20." in advice(text)
    (following,) = (line for line in advice("900 1200 1000").splitlines() if "next set" in line)
    levels = re.findall(r"to (\S+) if", following)
    assert len(levels) == len(set(levels)) > 1
    assert "at 34.5%, from day 30" in advice("10 20 30 40 1100 1250")  # they only rise
    for text in ("120,340", "3 1,5", "5 ? 3", "time,other\n5,3"):
        assert "cannot be used" in advice(text) and "/tmp" not in advice(text)


def test_the_stresses_can_be_planned_for(server):
    usual, safer = (last(ask(server, values={CAP: 0.5}, stressed=x)) for x in (False, True))
    assert "Under the worst stress, when measures take a week longer" in usual["headline"]
    assert "also holds under each of the standard stresses" in safer["headline"]
    assert safer["cost"] > usual["cost"] / 0.8**2
