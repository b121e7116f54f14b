"""The alert rules, the dashboard and the Compose file, against the real tools."""

import json
import subprocess
import urllib.parse

import yaml

from rig import ROOT, address, tool, until
from wavetag.net.http import fetch

RULES = ROOT / "config/prometheus/alerts.yml"
ALERTS = {rule["alert"]: rule for rule in yaml.safe_load(RULES.read_text())["groups"][0]["rules"]}


def _histogram(name, fast, slow):
    bucket = f'wavetag_{name}_seconds_bucket{{le="%s"}}'
    return {
        bucket % fast: ("0+1000x20", "0+900x20"),
        bucket % slow: ("0+1000x20",) * 2,
        bucket % "+Inf": ("0+1000x20",) * 2,
    }


# For each alert, its series as (healthy, faulty), sampled each minute.
CASES = {
    "WavetagDown": {'up{job="wavetag"}': ("1x20", "0x20")},
    "WavetagStuck": {
        "wavetag_loop_age_seconds": ("0x20", "0+60x20"),
        "wavetag_ready": ("1x20",) * 2,
    },
    "WavetagInputSilent": {"wavetag_last_packet_age_seconds": ("5x20", "0+60x20")},
    "WavetagPacketLoss": {"wavetag_packets_lost_total": ("7x20", "7x17 8x3")},
    "WavetagHitLoss": {
        "wavetag_hits_late_total": ("0+1x20", "0+500x20"),
        "wavetag_hits_stray_total": ("0x20",) * 2,
        "wavetag_hits_total": ("0+100000x20",) * 2,
    },
    "WavetagBadPackets": {
        'wavetag_tags_total{decision="error"}': ("0+1x20", "0+600x20"),
        "wavetag_packets_total": ("0+60000x20",) * 2,
    },
    "WavetagSlow": _histogram("processing", "0.0001", "0.1"),
    "WavetagBehind": _histogram("transit", "0.001", "1.0"),
    "WavetagSkyBlinded": {"wavetag_sky_vetoed_ratio": ("0.04x20", "0.4x20")},
    "WavetagReloadFailing": {"wavetag_reload_failing": ("0x20", "1x20")},
}


def test_each_alert_fires_on_its_fault_only_and_has_advice(tmp_path):
    tests = []
    for name in ALERTS:
        assert f"`{name}`" in (ROOT / "docs/operations.md").read_text()
        for faulty in (0, 1):
            count = f'count(ALERTS{{alertstate="firing", alertname="{name}"}}) or vector(0)'
            check = {"expr": count, "eval_time": "20m", "exp_samples": [{"value": faulty}]}
            series = [{"series": s, "values": values[faulty]} for s, values in CASES[name].items()]
            tests.append({"interval": "1m", "input_series": series, "promql_expr_test": [check]})
    (tmp_path / "tests.yml").write_text(
        yaml.safe_dump({"rule_files": [str(RULES)], "tests": tests})
    )
    for arguments in (
        ["test", "rules", tmp_path / "tests.yml"],
        ["check", "config", RULES.with_name("prometheus.yml")],
    ):
        subprocess.run([tool("promtool"), *arguments], check=True)


def test_every_dashboard_query_has_data_from_the_demo(bench):
    prometheus, lint = tool("prometheus"), [tool("promtool"), "check", "metrics"]
    metrics, web, config = address(), address(), bench.folder / "prometheus.yml"
    job = {
        "job_name": "wavetag",
        "scrape_interval": "500ms",
        "static_configs": [{"targets": [metrics]}],
    }
    config.write_text(yaml.safe_dump({"scrape_configs": [job]}))
    storage = f"--storage.tsdb.path={bench.folder}/data"
    bench.spawn([prometheus, f"--config.file={config}", f"--web.listen-address={web}", storage])
    demo = bench.start("demo", "--hits", "--duration", 150, "--metrics", metrics)
    until(lambda: fetch(f"http://{metrics}/readyz"), "the demo", 200)
    subprocess.run(
        lint, input=until(lambda: fetch(f"http://{metrics}/metrics")), text=True, check=True
    )

    def has_data(expression):
        expression = expression.replace("$instance", metrics).replace("$__rate_interval", "1m")
        reply = fetch(f"http://{web}/api/v1/query?query={urllib.parse.quote(expression)}")
        return reply and any(
            row["value"][1] != "NaN" for row in json.loads(reply)["data"]["result"]
        )

    dashboard = json.loads((ROOT / "config/grafana/dashboards/wavetag.json").read_text())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    alert_series = {series.partition("{")[0] for case in CASES.values() for series in case}
    for query in (*queries, *alert_series, "wavetag_info"):
        until(lambda query=query: has_data(query), query)
    demo.terminate()
    assert demo.wait(60) == 0


def test_compose_parses_and_publishes_on_loopback_only():
    parsed = subprocess.check_output([tool("docker-compose"), "config"], cwd=ROOT)
    services = yaml.safe_load(parsed)["services"]
    assert set(services) == {"simulator", "wavetag", "monitor", "prometheus", "grafana"}
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert len(ports) == 5
    assert all("127.0.0.1" in str(port) for port in ports)
