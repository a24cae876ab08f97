"""What can be checked of the deployment files without a container engine or a cluster."""

import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from oddflow.flows.loader import load_flow
from oddflow.specs.http import HttpIn
from tests.launch import ROOT

DEPLOY = ROOT / "deploy"


def documents(path):
    return list(YAML(typ="safe").load_all(path))


def flow_with(monkeypatch, path, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    return load_flow(path)


def tool(name):
    return shutil.which(name) or pytest.skip(f"no {name}")


def test_compose_gives_its_flow_and_grafana_what_they_need(monkeypatch):
    [compose] = documents(DEPLOY / "compose/compose.yaml")
    services = compose["services"]
    flow = flow_with(monkeypatch, DEPLOY / "compose/flow.yaml", services["oddflow"]["environment"])
    assert f"state:{flow.state}" in services["oddflow"]["volumes"]
    assert f":{flow.runtime.status_port}/health" in services["oddflow"]["healthcheck"]["test"][-1]
    assert services["oddflow"]["ports"][0].endswith(f":{flow.nodes['pushed'].settings.port}")
    grafana, provisioning = services["grafana"], ROOT / "grafana/provisioning"
    data_source = (provisioning / "datasources/oddflow.yaml").read_text()
    assert set(re.findall(r"\$(\w+)", data_source)) <= set(grafana["environment"])
    assert grafana["environment"]["INFLUX_BUCKET"] == flow.nodes["results"].settings.bucket
    folder = documents(provisioning / "dashboards/oddflow.yaml")[0]["providers"][0]["options"]["path"]
    assert f"../../grafana/dashboards:{folder}:ro" in grafana["volumes"]


def test_compose_has_no_default_secret_and_publishes_on_loopback_alone():
    for service in documents(DEPLOY / "compose/compose.yaml")[0]["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        for name, value in service["environment"].items():
            assert not re.search("PASSWORD|TOKEN", name) or re.search(r"\$\{\w+:\?", value)


def test_every_pod_has_the_token_and_the_state_and_keeps_ray_quiet(monkeypatch):
    variables = {"ODDFLOW_TOKEN": "secret", "INFLUX_URL": "http://127.0.0.1:8086"}
    flow = flow_with(monkeypatch, DEPLOY / "kuberay/flow.yaml", variables)
    cluster = documents(DEPLOY / "kuberay/cluster.yaml")[-1]["spec"]
    [driver] = documents(DEPLOY / "kuberay/driver.yaml")
    for group in [driver["spec"], cluster["headGroupSpec"], *cluster["workerGroupSpecs"]]:
        [container] = group["template"]["spec"]["containers"]
        env = {item["name"]: item.get("value") or item["valueFrom"] for item in container["env"]}
        mounts = {mount["mountPath"] for mount in container["volumeMounts"]}
        assert (env["RAY_AUTH_MODE"], env["RAY_USAGE_STATS_ENABLED"]) == ("token", "0")
        assert "secretKeyRef" in env["RAY_AUTH_TOKEN"]
        assert {f"{env['HOME']}/ray_bootstrap_config.yaml", str(Path(flow.state).parent)} <= mounts
    ports = driver["spec"]["template"]["spec"]["containers"][0]["ports"]
    assert [port["containerPort"] for port in ports] == [
        flow.nodes["readings"].settings.port,
        flow.runtime.status_port,
    ]


def test_kustomize_sets_the_image_of_every_pod():
    built = subprocess.check_output([tool("kubectl"), "kustomize", DEPLOY / "kuberay"], text=True, timeout=60)
    assert re.findall(r"image: (.*)", built) == ["registry.example.com/oddflow:0.1.0"] * 3


def test_systemd_accepts_the_unit(tmp_path):
    unit = tmp_path / "oddflow@test.service"
    unit.write_text(
        (DEPLOY / "systemd/oddflow@.service").read_text().replace("/opt/oddflow/bin/oddflow", sys.executable)
    )
    result = subprocess.run(
        [tool("systemd-analyze"), "verify", unit], capture_output=True, text=True, timeout=60
    )
    assert result.returncode == 0, result.stderr
    assert unit.name not in result.stderr


def test_telegraf_writes_to_the_default_address():
    [output] = tomllib.loads((DEPLOY / "telegraf/oddflow.conf").read_text())["outputs"]["influxdb_v2"]
    assert output["urls"] == [f"http://{HttpIn().host}:{HttpIn().port}"]
