"""The image, the Compose stack, the unit and the manifests, as far as they can be checked unrun."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
import zipfile
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlsplit

import pytest
import yaml

from deploy.kafka.broker import free_port
from streamid._service.configuration.config import load_config, split_address
from streamid._service.service import STOP_GRACE_S
from streamid._service.status import ServiceStatus
from tests.monitoring.stage import TOKEN, served
from tests.monitoring.tools import DEPLOY, ROOT, passes, program
from tests.service.harness import STREAMID, Site, environment, get, scrape, until

BIN = Path(sys.executable).parent
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
MANIFESTS = {
    one["kind"]: one for one in yaml.safe_load_all((DEPLOY / "kubernetes/streamid.yaml").read_text())
}


def written(path):
    return yaml.safe_load((DEPLOY / path).read_text())


def test_the_dockerfile_is_clean_and_does_not_run_as_root():
    passes(BIN / "hadolint", DEPLOY / "Dockerfile")
    pod = MANIFESTS["Deployment"]["spec"]["template"]["spec"]
    assert 0 < int(re.findall(r"^USER (\d+)", DOCKERFILE, re.M)[-1]) == pod["securityContext"]["runAsUser"]


def test_the_images_context_builds_a_wheel_with_the_page(tmp_path):
    for pattern in re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.M):
        for path in ROOT.glob(pattern):
            (shutil.copytree if path.is_dir() else shutil.copy)(path, tmp_path / path.name)
    assert (tmp_path / re.search(r"--constraint (\S+)", DOCKERFILE)[1]).exists()
    passes(sys.executable, "-m", "build", "--wheel", "--no-isolation", tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        page = {
            path.relative_to(ROOT).as_posix() for path in ROOT.glob("streamid/_service/http/page/static/*")
        }
        assert set() < page < set(wheel.namelist())


def test_the_compose_file_is_valid():
    passes(BIN / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")
    passes(program("docker-compose", package="docker-compose"), "--file", DEPLOY / "compose.yaml", "config")


def test_the_stacks_parts_find_each_other_and_publish_only_on_loopback():
    for service in SERVICES.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        assert not re.match(r"[^/]*[.:][^/]*/", service.get("image", ""))

    prometheus = written("prometheus/prometheus.yml")
    jobs = [*prometheus["scrape_configs"], *prometheus["alerting"]["alertmanagers"]]
    addresses = [target for job in jobs for target in job["static_configs"][0]["targets"]]
    addresses.append(
        urlsplit(written("grafana/provisioning/datasources/prometheus.yml")["datasources"][0]["url"])[1]
    )
    for host, port in map(split_address, addresses):
        assert f"127.0.0.1:{port}:{port}" in SERVICES[host]["ports"]

    def is_mounted(name, path):
        mounts = (volume.split(":")[:2] for volume in SERVICES[name]["volumes"])
        return any(
            (DEPLOY / source / Path(path).relative_to(target)).exists()
            for source, target in mounts
            if Path(path).is_relative_to(target)
        )

    for name in ("prometheus", "alertmanager"):
        assert is_mounted(name, SERVICES[name]["command"][0].removeprefix("--config.file="))
    (provider,) = written("grafana/provisioning/dashboards/streamid.yml")["providers"]
    assert is_mounted("grafana", provider["options"]["path"])
    assert is_mounted(
        "grafana", SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    )


def test_the_stacks_own_commands_carry_the_simulated_feeder_to_a_model(bootstrap, tmp_path):
    """With each of the stack's addresses replaced by one on loopback."""
    site, pmu = Site(bootstrap, tmp_path), f"127.0.0.1:{free_port()}"
    kafka = re.search("STACK://([^,]+)", SERVICES["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"])[1]

    def command_of(name):
        command = shlex.join(SERVICES[name]["command"]).replace(kafka, bootstrap)
        return shlex.split(re.sub(r"(0\.0\.0\.0|simulator):4712", pmu, command))

    settings = {
        name.removeprefix("STREAMID_"): value for name, value in SERVICES["streamid"]["environment"].items()
    }
    with ExitStack() as exits:
        exits.callback(site.delete_topics)
        exits.callback(site.stop_services)
        service = site.start(*command_of("streamid")[1:], refresh_s=1, **settings).ready()
        for name in ("simulator", "bridge"):
            process = subprocess.Popen(
                [STREAMID, *command_of(name)], env=environment(topic_prefix=site.prefix)
            )
            exits.enter_context(process)
            exits.callback(process.kill)
        until(lambda: scrape(service.url, "ieee33").get("streamid_models_total"), "a model")
        assert len(json.loads(get(f"{service.url}/models/ieee33")[1])["terminals"]) == 33
        _, _, *check = SERVICES["streamid"]["healthcheck"]["test"]
        check = [part.replace("http://127.0.0.1:8642", service.url) for part in check]
        passes(sys.executable, *check, env={})


def test_systemd_accepts_the_unit_and_finds_it_confined(tmp_path):
    analyze = program("systemd-analyze", package="systemd")
    unit = tmp_path / "streamid.service"
    unit.write_text((DEPLOY / "systemd/streamid.service").read_text().replace("/opt/streamid/bin", str(BIN)))
    # An unknown key is only a warning, which does not show in the exit code.
    assert unit.name not in passes(analyze, "verify", unit)
    passes(analyze, "security", "--offline=true", "--threshold=20", unit)
    assert int(re.search(r"TimeoutStopSec=(\d+)", unit.read_text())[1]) > STOP_GRACE_S


@pytest.mark.parametrize("kubernetes", ["1.30", "1.37"])
def test_the_manifests_fit_the_schemas(kubernetes):
    printed = passes(
        BIN / "kubernetes-validate", "--strict", "-k", kubernetes, DEPLOY / "kubernetes/streamid.yaml"
    )
    assert printed.count(" passed ") == len(MANIFESTS)


def test_the_pods_configuration_loads_and_its_probes_need_no_token(tmp_path):
    pod = MANIFESTS["Deployment"]["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    mounts = {mount["name"]: Path(mount["mountPath"]) for mount in container["volumeMounts"]}
    name = Path(container["args"][-1]).relative_to(mounts["config"])
    (tmp_path / name).write_text(MANIFESTS["ConfigMap"]["data"][str(name)])
    config = load_config(tmp_path / name)
    assert config.http_token_file.parent == mounts["secrets"]
    assert split_address(config.http)[1] == container["ports"][0]["containerPort"]
    assert (
        container["image"]
        == f"streamid:{tomllib.loads((ROOT / 'pyproject.toml').read_text())['project']['version']}"
    )
    assert pod["terminationGracePeriodSeconds"] > STOP_GRACE_S

    paths = [container[f"{kind}Probe"]["httpGet"]["path"] for kind in ("startup", "liveness", "readiness")]
    service_status = ServiceStatus(unready_reason="no broker")
    with served(service_status, http_token=TOKEN) as url:
        assert [get(url + path)[0] for path in paths] == [200, 200, 503]
        service_status.unready_reason = None
        assert [get(url + path)[0] for path in paths] == [200, 200, 200]
