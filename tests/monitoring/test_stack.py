"""Kafka, the service, Prometheus and Alertmanager together, on the configuration in deploy/."""

import json
import math
import subprocess
import threading
from contextlib import ExitStack, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlencode

import pytest
import streamid_sim as sim
import yaml

from deploy.kafka.broker import free_port
from streamid._io.decoding.batches import encode_batch
from tests.monitoring.stage import TOKEN
from tests.monitoring.tools import DEPLOY, program
from tests.service import hamlet
from tests.service.harness import Site, frames_of, get, until

GRID = 'north "<b>" (1)'
SWITCHING_S, SILENCE_S, RATE_HZ = 65, 85, 50
FEEDER = sim.random_feeder(8, 1, ties=1)
TIE = FEEDER.ties[0].ends


@contextmanager
def webhook():
    """Gives its URL, and the list that the notifications go to."""
    received = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/", received
        finally:
            server.shutdown()


@contextmanager
def running(path, config, *flags):
    """Prometheus or Alertmanager on loopback; gives its address. Its log shows where a test fails."""
    address = f"127.0.0.1:{free_port()}"
    command = [path, f"--config.file={config}", f"--web.listen-address={address}", *flags]

    def is_ready():
        assert process.poll() is None, f"{path} has exited"
        with suppress(OSError):
            return get(f"http://{address}/-/ready")[0] == 200

    with subprocess.Popen(command, cwd=config.parent) as process:
        try:
            until(is_ready, path)
            yield address
        finally:
            process.kill()


def alertmanager_config(folder, url):
    config = yaml.safe_load((DEPLOY / "alertmanager/alertmanager.yml").read_text())
    config["receivers"][0]["webhook_configs"] = [{"url": url}]
    (folder / "alertmanager.yml").write_text(yaml.safe_dump(config))
    return folder / "alertmanager.yml"


def prometheus_config(folder, service, alertmanager):
    config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    config["alerting"]["alertmanagers"][0]["static_configs"] = [{"targets": [alertmanager]}]
    config["scrape_configs"][0] |= {
        "static_configs": [{"targets": [service.removeprefix("http://")]}],
        "authorization": {"credentials": TOKEN},
    }
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    return folder / "prometheus.yml"


class Stack:
    def __init__(self, site, prometheus, notifications):
        self.notifications = notifications
        self._site, self._prometheus = site, prometheus
        schedule = [sim.Switching(SWITCHING_S, [TIE]), sim.SilentDevice(SILENCE_S, "5")]
        scenario = sim.Scenario(FEEDER, 86_400, schedule, rate_hz=RATE_HZ, noise=1e-5)
        self._chunks = sim.simulate_chunks(scenario, 1, rows=5 * RATE_HZ)

    def feed(self, seconds):
        batches = [encode_batch(frames_of(next(self._chunks))) for _ in range(seconds // 5)]
        self._site.send([(GRID.encode(), batch) for batch in batches])

    def ask(self, path, **parameters):
        status, body = get(f"http://{self._prometheus}/api/v1/{path}?{urlencode(parameters)}")
        assert status == 200, (parameters, body)
        return json.loads(body)["data"]

    def feed_the_hamlet(self):
        self._site.send([(hamlet.GRID.encode(), batch) for batch in hamlet.batches()])

    def has_data(self, expression, grid=GRID):
        """As Grafana would ask it, for a range of an hour."""
        quoted = '"{}"'.format(grid.replace('"', '\\"'))
        for variable, value in {
            "${grid:doublequote}": quoted,
            "$__rate_interval": "1m",
            "$__range": "1h",
        }.items():
            expression = expression.replace(variable, value)
        return any(
            math.isfinite(float(one["value"][1])) for one in self.ask("query", query=expression)["result"]
        )


@pytest.fixture(scope="module")
def stack(request, tmp_path_factory):
    """With a grid that has been learnt, has switched, and has a silent sensor."""
    prometheus = program("prometheus", package="prometheus")
    alertmanager = program("prometheus-alertmanager", "alertmanager", package="prometheus-alertmanager")
    folder = tmp_path_factory.mktemp("stack")
    site = Site(request.getfixturevalue("bootstrap"), folder)
    with ExitStack() as exits:
        exits.callback(site.delete_topics)
        exits.callback(site.stop_services)
        service = site.start(
            "--config", hamlet.config_file(folder), http_token=TOKEN, stale_s=3600, checkpoint_s=1
        )
        url, notifications = exits.enter_context(webhook())
        flags = ["--cluster.listen-address=", f"--storage.path={folder}/alerts"]
        address = exits.enter_context(running(alertmanager, alertmanager_config(folder, url), *flags))
        config = prometheus_config(folder, service.url, address)
        address = exits.enter_context(running(prometheus, config, f"--storage.tsdb.path={folder}/series"))
        stack = Stack(site, address, notifications)
        service.ready()
        stack.feed(SWITCHING_S - 5)
        # An alert that fires before Prometheus has found Alertmanager is sent only a minute later.
        until(lambda: stack.ask("alertmanagers")["activeAlertmanagers"], "Alertmanager to be found")
        until(lambda: stack.has_data("streamid_detector_armed == 1"), "a scrape of the learnt grid")
        stack.feed(SILENCE_S - SWITCHING_S + 10)
        yield stack


pytestmark = pytest.mark.broker


def test_a_switching_reaches_the_webhook_with_its_line(stack):
    (alert,) = until(lambda: stack.notifications, "a notification")[0]["alerts"]
    line = "–".join(sorted(TIE))
    assert alert["status"] == "firing"
    assert {"alertname": "StreamidTopologyChange", "grid": GRID, "closed": line}.items() <= alert[
        "labels"
    ].items()
    assert alert["annotations"]["summary"].startswith(f"{GRID}: Line {line} closed at 12:01:05")


def test_every_panel_has_data(stack):
    dashboards = [json.loads(path.read_text()) for path in (DEPLOY / "grafana/dashboards").glob("*.json")]
    assert len(dashboards) == 2
    empty = {target["expr"] for one in dashboards for panel in one["panels"] for target in panel["targets"]}
    stack.feed_the_hamlet()  # for the panels of a grid with records

    def all_have_data():
        stack.feed(5)  # rates and quantiles need the counters to move between two scrapes
        empty.difference_update(
            [one for one in empty if stack.has_data(one) or stack.has_data(one, hamlet.GRID)]
        )
        return not empty

    try:
        until(all_have_data, "data in every panel")
    finally:
        print("Without data:", *empty, sep="\n")
    assert set(stack.ask("label/grid/values", **{"match[]": "streamid_records_total"})) == {GRID, hamlet.GRID}
    assert {rule["health"] for group in stack.ask("rules")["groups"] for rule in group["rules"]} == {"ok"}
