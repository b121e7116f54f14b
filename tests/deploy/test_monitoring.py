"""The alert rules, the dashboard and the Compose file, against the real tools."""

import http.server
import json
import queue
import re
import signal
import subprocess
import threading

import yaml
from prometheus_client import generate_latest

from rig import ROOT, address, shower, tool, until
from wavetag.gate.metrics import GateCounts
from wavetag.grand.bridge.metrics import Gauges
from wavetag.net.http import fetch
from wavetag.recorder.metrics import RecorderCounts

RULES = ROOT / "config/prometheus/alerts.yml"
DASHBOARD = ROOT / "config/grafana/dashboards/wavetag.json"
ALERTS = [
    rule
    for group in yaml.safe_load(RULES.read_text())["groups"]
    for rule in group["rules"]
    if "alert" in rule
]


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
    "WavetagRestarted": {'process_start_time_seconds{job="wavetag"}': ("5x20", "5x15 900x5")},
    "WavetagKeepsRestarting": {
        'process_start_time_seconds{job="wavetag-gate"}': ("5x15 900x5", "5x5 7x5 8x5 9x5")
    },
    "WavetagAcceptsTooFew": {
        'wavetag_tags_total{decision="accept"}': ("0+60x220", "0+60x180 10850+50x39"),
        'wavetag_flags_total{flag="prescaled"}': ("0+50x220",) * 2,
    },
    "WavetagAcceptsTooMany": {
        'wavetag_tags_total{decision="accept"}': ("0+900x20",) * 2,
        'wavetag_flags_total{flag="prescaled"}': ("0+890x20", "0+9x20"),
    },
    "WavetagAntennasSuspect": {"wavetag_suspect_antennas": ("0x20", "2x20")},
    "WavetagAntennasDown": {"wavetag_down_antennas": ("0x20", "2x20")},
    "WavetagAntennasNoisy": {"wavetag_noisy_antennas": ("0x20", "2x20")},
    "WavetagNoReader": {"wavetag_readers_connected": ("1x20", "0x20")},
    "WavetagRecorderDown": {'up{job="wavetag-recorder"}': ("1x20", "0x20")},
    "WavetagRecorderLoss": {"wavetag_recorder_missed_total": ("7x20", "7x17 8x3")},
    "WavetagRecorderDiskFull": {"wavetag_recorder_free_bytes": ("9000-1x20", "9000-90x20")},
    "WavetagInputSilent": {"wavetag_last_packet_age_seconds": ("5x20", "0+60x20")},
    "WavetagBlind": {'wavetag_blind{cause="unknown_ids"}': ("0x20", "1x20")},
    "WavetagKeyRefused": {'wavetag_blind{cause="keys"}': ("0x20", "1x20")},
    "WavetagGateDown": {'up{job="wavetag-gate"}': ("1x20", "0x20")},
    "WavetagGateUnjudged": {
        'wavetag_gate_events_total{outcome="discarded"}': ("0+60000x20",) * 2,
        'wavetag_gate_events_total{outcome="late"}': ("0+60x20", "0+6000x20"),
    },
    "WavetagGateHoldsBack": {"wavetag_gate_backpressure_seconds_total": ("3x20", "0+6x20")},
    "WavetagGateSlow": _histogram("gate_held", "0.001", "0.2"),
    "WavetagGateSavesLittle": {
        'wavetag_gate_bytes_total{outcome="discarded"}': ("0+900x20", "0+50x20"),
        'wavetag_gate_bytes_total{outcome="accepted"}': ("0+100x20",) * 2,
    },
    "WavetagBridgeDown": {'up{job="wavetag-bridge"}': ("1x20", "0x20")},
    "WavetagBridgeFailedOpen": {
        "wavetag_bridge_trigger_mode": ("0x20", "1x20"),
        "wavetag_bridge_triggering": ("0x20",) * 2,
    },
    "WavetagBridgeLoss": {'wavetag_bridge_dropped_total{to="centre"}': ("7x20", "0+1x20")},
    "WavetagBridgeTrouble": {'wavetag_bridge_trouble{cause="shortfall"}': ("0x20", "1x20")},
    "WavetagSecondsLost": {
        "wavetag_bridge_seconds_lost_total": ("3x20",) * 2,
        "process_start_time_seconds": ("0x20", "0x17 1080x3"),
    },
    "WavetagUnitsSilent": {
        "wavetag_bridge_units": ("80x20",) * 2,
        "wavetag_bridge_units_reporting": ("78x20", "60x20"),
    },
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
    for rule in ALERTS:
        name, (page, anchor) = rule["alert"], rule["annotations"]["runbook_url"].split("#")
        assert (anchor, f"### `{name}`" in (ROOT / page).read_text()) == (name.lower(), True)
        for faulty in (0, 1):
            count = f'count(ALERTS{{alertstate="firing", alertname="{name}"}}) or vector(0)'
            minutes = 205 if name == "WavetagAcceptsTooFew" else 20
            check = {"expr": count, "eval_time": f"{minutes}m", "exp_samples": [{"value": faulty}]}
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


def test_every_series_that_is_asked_for_is_exported(bench):
    others = Gauges([1], True), GateCounts(), RecorderCounts(bench.folder)
    texts = bench.service().get("metrics"), *(generate_latest(o.registry).decode() for o in others)
    for text in texts:
        subprocess.run([tool("promtool"), "check", "metrics"], input=text, text=True, check=True)
    asked = set(re.findall(r"(?:wavetag|process)_\w+", RULES.read_text() + DASHBOARD.read_text()))
    assert asked <= set(re.findall(r"(?m)^\w+", "".join(texts)))


def test_a_fault_reaches_a_webhook_through_the_real_programs(bench):
    heard = queue.Queue()

    class Hook(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            heard.put(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()

    hook = bench.enter_context(http.server.HTTPServer(("127.0.0.1", 0), Hook))
    threading.Thread(target=hook.serve_forever, daemon=True).start()
    bench.callback(hook.shutdown)
    service, folder, manager, recorder = bench.service(), bench.folder, address(), address()
    bench.start(
        "record", folder / "a.rec", "--tags", "--input", service.output, "--metrics", recorder
    )
    places = {"wavetag:9109": service.address, "alertmanager:9093": manager, "gate:9108": address()}
    places |= {"storage:9107": recorder, "127.0.0.1:5001": f"127.0.0.1:{hook.server_port}"}
    for path in RULES.parent.glob("*.yml"):
        text = re.sub("|".join(places), lambda found: places[found[0]], path.read_text())
        (folder / path.name).write_text(text)
    for name, file, *flags in (
        (
            "prometheus",
            "prometheus.yml",
            f"--web.listen-address={address()}",
            "--storage.tsdb.path=p",
        ),
        (
            "prometheus-alertmanager",
            "alertmanager.yml",
            f"--web.listen-address={manager}",
            "--storage.path=a",
            "--cluster.listen-address=",
        ),
    ):
        bench.spawn([tool(name), f"--config.file={file}", *flags], cwd=folder)
    service.config.write_text("broken")
    service.process.send_signal(signal.SIGHUP)

    service.wait_for("readers_connected", 2)  # the recorder's pings come on a third connection
    service.tag_all([shower()] * 5)
    until(lambda: "wavetag_recorder_saved_total 5.0" in fetch(f"http://{recorder}/metrics"))
    service.consumer.close()
    service.wait_for("readers_connected", 1)

    def alerts():
        return [a for a in heard.get(timeout=90)["alerts"] if a["labels"]["job"] == "wavetag"]

    (alert,) = until(alerts)
    assert (alert["labels"]["alertname"], alert["status"]) == ("WavetagReloadFailing", "firing")
    assert alert["annotations"]["runbook_url"] == "docs/guides/shift.md#wavetagreloadfailing"


def _percentiles(name):
    """1,000 events a minute, spread evenly from 0 to 1 ms."""
    bucket = f'wavetag_{name}_seconds_bucket{{le="%s"}}'
    series = {
        bucket % "0.0005": "0+500x20",
        bucket % "0.001": "0+1000x20",
        bucket % "+Inf": "0+1000x20",
    }
    return series, [[0.0005], [0.00099], [0.000999]]


def _antennas(name, *steps):
    return {
        f'wavetag_antenna_{name}{{antenna="{i}"}}': f"0{s:+.9f}x20" for i, s in enumerate(steps)
    }


# For each panel: its series, sampled each minute, and each of its queries' values after 20.
PANELS = {
    "Senders connected": ({"wavetag_input_connected": "2x20"}, [[2]]),
    "Last packet": ({"wavetag_last_packet_age_seconds": "0+3x20"}, [[60]]),
    "Packets lost since start": ({"wavetag_packets_lost_total": "0+6x20"}, [[120]]),
    "Sky vetoed": ({"wavetag_sky_vetoed_ratio": "0.25x20"}, [[0.25]]),
    "Hits dropped by the search": (
        {"wavetag_hits_dropped_total": "0+30x20", "wavetag_event_hits_total": "0+600x20"},
        [[0.05]],
    ),
    "Tags": (
        {
            'wavetag_tags_total{decision="accept"}': "0+60x20",
            'wavetag_tags_total{decision="reject"}': "0+600x20",
        },
        [[1, 10]],
    ),
    "Rejected, by the first cut failed": (
        {'wavetag_cut_flow_total{reason="zone"}': "0+120x20"},
        [[2]],
    ),
    "Losses": (
        {
            f"wavetag_{name}_total": f"0+{60 * rate}x20"
            for rate, name in enumerate(
                ("packets_lost", "hits_late", "hits_stray", "hits_overflow"), 1
            )
        },
        [[1], [2], [3], [4]],
    ),
    "Processing latency": _percentiles("processing"),
    "Transit latency": _percentiles("transit"),
    "Wait for hits (with --hits)": _percentiles("hit_wait"),
    "Quietest antennas": (_antennas("hits_total", 600, 0, 60, 120, 180, 240), [[0, 1, 2, 3, 4]]),
    "Largest mean residuals": (
        _antennas("residual_seconds_sum", -16e-7, 3e-7, 1e-8, 4e-7, -5e-7, 6e-7, 0)
        | _antennas("residual_seconds_count", 100, 100, 100, 100, 100, 100, 0),
        [[-16e-9, -5e-9, 3e-9, 4e-9, 6e-9]],
    ),
    "Most outliers, in 5 minutes": (
        _antennas("outliers_total", 0, 1, 2, 3, 4, 5),
        [[5, 10, 15, 20, 25]],
    ),
    "Scores, events a second": (
        {
            'wavetag_score_bucket{le="0.0"}': "0+120x20",
            'wavetag_score_bucket{le="+Inf"}': "0+180x20",
        },
        [[2, 3]],
    ),
    "Memory": ({"process_resident_memory_bytes": "1000x20"}, [[1000]]),
    "Processor": ({"process_cpu_seconds_total": "0+15x20"}, [[0.25]]),
}


def test_each_panel_shows_the_true_value_of_a_known_stream(tmp_path):
    tests = []
    for panel in json.loads(DASHBOARD.read_text())["panels"]:
        series, expected = PANELS[panel["title"]]
        checks = []
        for target, values in zip(panel["targets"], expected, strict=True):
            query = target["expr"].replace("$instance", "").replace("$__rate_interval", "5m")
            near = (f"count(abs(({query}) - {v}) <= {abs(v) * 1e-6})" for v in values)
            for check, count in ((f"count({query})", len(values)), *((text, 1) for text in near)):
                checks.append(
                    {"expr": check, "eval_time": "20m", "exp_samples": [{"value": count}]}
                )
        given = [{"series": name, "values": values} for name, values in series.items()]
        tests.append({"interval": "1m", "input_series": given, "promql_expr_test": checks})
    (tmp_path / "tests.yml").write_text(yaml.safe_dump({"tests": tests}))
    subprocess.run([tool("promtool"), "test", "rules", tmp_path / "tests.yml"], check=True)


def test_compose_parses_and_publishes_on_loopback_only():
    parsed = subprocess.check_output([tool("docker-compose"), "config"], cwd=ROOT)
    services = yaml.safe_load(parsed)["services"]
    assert set(services) == {
        "simulator",
        "wavetag",
        "gate",
        "storage",
        "monitor",
        "prometheus",
        "alertmanager",
        "grafana",
    }
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert len(ports) == 6
    assert all("127.0.0.1" in str(port) for port in ports)
