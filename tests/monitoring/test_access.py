"""The token, TLS, and what is refused without them."""

import http.client
import re
import ssl
import subprocess
from urllib.parse import urlsplit

import pytest
import trustme

from streamid._core.errors import SettingsError
from streamid._service.configuration.config import Config
from streamid._service.http import tls as http_tls
from streamid._service.http.access import Gate
from streamid._service.status import ServiceStatus
from tests.monitoring.stage import TOKEN, Grid, model, served
from tests.service.harness import STREAMID, environment, streamid, until

DATA_PATHS = ["/models", "/models/north", "/metrics", "/page/grids", "/page/grid?name=north"]
BEARER = {"Authorization": f"Bearer {TOKEN}"}


@pytest.fixture
def service_status():
    service_status = ServiceStatus(unready_reason="no answer from kafka.internal:9092")
    Grid(service_status).publish(model([("1", "pole-17")]))
    return service_status


def fetch(url, path, headers=(), authority=None, method="GET"):
    if authority:
        context = ssl.create_default_context(cadata=authority.cert_pem.bytes().decode())
        connection = http.client.HTTPSConnection(urlsplit(url).netloc, timeout=30, context=context)
    else:
        connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=30)
    try:
        connection.request(method, path, headers=dict(headers))
        response = connection.getresponse()
        return response.status, response.read().decode(), response.headers
    finally:
        connection.close()


def issue(folder):
    """Writes a certificate and its key, and gives the new authority that signed it."""
    authority = trustme.CA()
    leaf = authority.issue_cert("127.0.0.1")
    leaf.cert_chain_pems[0].write_to_path(folder / "cert.pem")
    leaf.private_key_pem.write_to_path(folder / "key.pem")
    return authority


def test_data_needs_the_token_and_probes_do_not(service_status, tmp_path):
    (tmp_path / "token").write_text(f"{TOKEN}\r\n", encoding="utf-8-sig")
    wrong = [
        {},
        *({"Authorization": value} for value in (f"Bearer {TOKEN[:-1]}", f"Basic {TOKEN}", "Bearer é")),
    ]
    with served(service_status, http_token_file=tmp_path / "token") as url:
        for path in DATA_PATHS:
            assert [fetch(url, path, headers)[0] for headers in (*wrong, BEARER)] == [401] * 4 + [200]
        assert "pole-17" in fetch(url, "/metrics", BEARER)[1]
        assert fetch(url, "/models/south")[:2] == fetch(url, "/models/north")[:2]
        assert [fetch(url, path)[0] for path in ("/", "/static/page.js", "/healthz")] == [200] * 3
        assert fetch(url, "/readyz")[:2] == (503, "not ready\n")
        assert "kafka.internal" in fetch(url, "/readyz", BEARER)[1]


def test_it_is_read_only_and_every_answer_has_the_policy(service_status):
    with served(service_status) as url:
        for path in ("/", "/models/north", "/absent"):
            assert fetch(url, path)[2]["Content-Security-Policy"].startswith("default-src 'none'")
        assert {fetch(url, path, method="POST")[0] for path in ("/", *DATA_PATHS)} == {405}


@pytest.mark.parametrize(("settings", "status"), [({}, 403), ({"http_public": True}, 200)])
def test_without_a_token_only_the_machines_own_names_are_served(service_status, settings, status):
    with served(service_status, **settings) as url:
        assert {fetch(url, path, {"Host": "grid.example:8642"})[0] for path in DATA_PATHS} == {status}
        assert {fetch(url, "/models", {"Host": host})[0] for host in ("localhost:1", "[::1]:1")} == {200}


@pytest.mark.parametrize("address", ["0.0.0.0:8642", "[::]:8642", "0:8642", "192.0.2.1:8642"])
def test_beyond_loopback_needs_a_token_or_consent(address):
    with pytest.raises(SettingsError, match=r"other machines.*STREAMID_HTTP_TOKEN.*http_public"):
        Gate(Config(http=address))
    assert Gate(Config(http=address, http_token=TOKEN)).beyond_loopback
    assert Gate(Config(http=address, http_public=True)).beyond_loopback


def test_the_command_refuses_with_one_message():
    done = streamid("demo", "--http", "0.0.0.0:0")
    assert (done.returncode, done.stdout) == (1, "")
    assert re.fullmatch(r"error: 0\.0\.0\.0:0 can be reached from other machines.*\n", done.stderr)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"http_token": "hunter2"}, "at least 16"),
        ({"http_token": "hunter2 hunter2 hunter2"}, "without spaces"),
        ({"http_token": ["hunter2"]}, "at least 16"),
        ({"http_token": "hunter2" * 3, "http_token_file": "token"}, "both set"),
        ({"http_token_file": "hunter2"}, "cannot be read"),
        ({"http_token_file": "empty"}, "empty: a token should"),
        ({"http_key_file": "key.pem"}, "http_cert_file is not"),
        ({"http_cert_file": "absent.pem"}, "absent.pem: cannot be read"),
        ({"http_cert_file": "cert.pem"}, "a certificate and a key in PEM"),
        ({"http_cert_file": "cert.pem", "http_key_file": "other/key.pem"}, "not the certificate's"),
        ({"http_cert_file": "cert.pem", "http_key_file": "-----BEGIN PRIVATE KEY-----hunter2"}, "the path"),
    ],
)
def test_a_bad_setting_is_named_and_no_secret_is_shown(
    service_status, tmp_path, monkeypatch, settings, cause
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").touch()
    (tmp_path / "other").mkdir()
    issue(tmp_path)
    issue(tmp_path / "other")
    with pytest.raises(SettingsError, match=cause) as caught, served(service_status, **settings):
        pass
    assert "hunter2" not in str(caught.value)


def test_tls_follows_a_renewal_but_not_half_of_one(service_status, tmp_path, monkeypatch):
    monkeypatch.setattr(http_tls, "RENEWAL_CHECK_S", 0.02)
    old, renewed = issue(tmp_path), tmp_path / "renewed"
    renewed.mkdir()
    new = issue(renewed)

    def is_trusted_by(authority):
        try:
            return fetch(url, "/models", authority=authority)[0] == 200
        except ssl.SSLCertVerificationError:
            return False

    with served(
        service_status, http_cert_file=tmp_path / "cert.pem", http_key_file=tmp_path / "key.pem"
    ) as url:
        assert url.startswith("https://")
        with pytest.raises((ConnectionError, http.client.HTTPException)):
            fetch(url, "/models")
        (renewed / "cert.pem").replace(tmp_path / "cert.pem")
        assert all(is_trusted_by(old) and not is_trusted_by(new) for _ in range(20))
        (renewed / "key.pem").replace(tmp_path / "key.pem")
        until(lambda: is_trusted_by(new), "the new certificate")


def test_the_demo_prints_its_page_and_takes_the_token_from_the_environment():
    options = {"env": environment(http_token=TOKEN), "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([STREAMID, "demo", "--speed", "1"], **options) as demo:
        try:
            printed = demo.stdout.readline() + demo.stdout.readline()
            url = re.search(r"live at (http://127\.0\.0\.1:\d+/) ", printed)[1]
            assert "<title>streamid</title>" in fetch(url, "/")[1]
            assert [fetch(url, "/page/grids", headers)[0] for headers in ({}, BEARER)] == [401, 200]
            assert TOKEN not in printed
        finally:
            demo.kill()
