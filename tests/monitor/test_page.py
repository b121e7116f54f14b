"""The live page, in headless Chromium."""

import os
import signal

import pytest
import zmq
from selenium import webdriver

from rig import address, at, endpoint, shower, tool, until
from wavetag.metrics.reading import read_metrics
from wavetag.monitor.view import View
from wavetag.net.http import fetch

NAME = "<img src=x onerror=alert(1)>"
LISTED = f"[[veto.sources]]\nname = '{NAME}'\nnorth_m = 9000\nwest_m = -4000\nup_m = 1300"


@pytest.fixture
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = tool("chromium")
    quiet = ("background-networking", "component-update", "sync", "gpu", "quic", "dev-shm-usage")
    for flag in ("headless", "no-first-run", *(f"disable-{name}" for name in quiet)):
        options.add_argument(f"--{flag}")
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(tool("chromedriver"))) as driver:
        yield driver


def test_the_page_shows_the_run_and_goes_stale(bench, browser):
    service, page = bench.service("--instance", NAME, config=LISTED), address()
    monitor = bench.start(
        "monitor", "--input", service.output, "--metrics", service.address, "--listen", page
    )
    until(lambda: fetch(f"http://{page}/"))
    browser.get(f"http://{page}/")

    def texts(selector):
        script = "return [...document.querySelectorAll(arguments[0])].map(e => e.innerText ?? '')"
        return [" ".join(text.split()) for text in browser.execute_script(script, selector)]

    until(lambda: texts("#status") == ["Live"], "the live state")
    packets = [shower(i, azimuth_deg=18 * i, count=200, t0_ns=at(10 * i), seq=i) for i in range(20)]
    for packet in packets:
        packet["time_ns"][3] += 40
    service.tag_all([*packets, shower(count=4, seq=23), b""])
    until(lambda: texts("#tiles b")[1:4] == ["20", "1", "3"], "accepted, unreadable and lost")
    until(lambda: "antennas 1 20" in texts("#flow tr"), "the cut flow")
    assert [len(texts(f"#sky {shape}")) for shape in ("polygon.accept", "circle.reject")] == [20, 1]
    assert [row.split()[:2] for row in texts("#antennas .offset")] == [["3", "offset"]]
    assert len(texts("#antennas .silent")) == 46
    assert "s" in texts("#latency td")[1]
    assert (NAME in texts("#identity")[0], texts("img")) == (True, [])
    loaded = browser.execute_script(
        "return performance.getEntriesByType('resource').map(e => e.name)"
    )
    assert all(url.startswith(f"http://{page}/") for url in loaded)
    assert browser.get_log("browser") == []

    until(lambda: len(texts("#map circle.reject")) == 246, "the array on the map")
    assert texts("#sources td")[:3] == [f"1 {NAME}", "9.00 km", "-4.00 km"]
    assert len(texts("#map circle.fixed")) == 1
    assert texts("#showers td")[:5] == ["19", "200", "plane", "70.00°", "342.00°"]

    until(lambda: len(texts("#candidates tr")) == 15, "the candidates")
    event, day, _, score = texts("#candidates tr")[0].split()[:4]
    assert day == "2027-01-15"
    browser.execute_script("document.querySelector('#candidates button').click()")
    assert texts("dialog[open] h2")[0].startswith(f"Event {event}: accepted, at 2027-01-15 08:")
    assert f"Its score is {score} in hindsight" in texts("#sentences")[0]
    assert texts("#verdicts tr")[0] == "antennas passed 200 ≥ 5 distinct places"

    service.process.send_signal(signal.SIGSTOP)
    until(
        lambda: texts("body.stale #status")[:1] and "no heartbeat" in texts("#status")[0],
        "staleness",
    )
    service.process.send_signal(signal.SIGCONT)
    until(lambda: "Losing input" in texts("#status")[0], "recovery")
    service.tag_all([shower(antenna=list(range(900, 912)))] * 5)
    until(lambda: "not in the layout" in "".join(texts("body.warning #status")), "blindness")
    monitor.terminate()
    until(lambda: "does not answer" in texts("#status")[0], "the monitor's end")
    assert monitor.wait() == 0


def test_the_page_follows_a_bridge_and_says_when_it_is_dead(bench, browser):
    own, listen = endpoint(), endpoint()
    (units := bench.folder / "units.csv").write_text(f"id,unit,listen\n1,{own},{listen}\n")
    service, gauges, page = bench.service(), address(), address()
    links = ("--input", service.output, "--metrics")
    bridge = bench.start("bridge", "--units", units, "--output", endpoint(), *links, gauges)
    bench.start("monitor", *links, service.address, "--listen", page, "--bridge", gauges)
    until(lambda: fetch(f"http://{page}/"))
    browser.get(f"http://{page}/")
    until(lambda: browser.find_element("id", "bridge").text == "listens", "the bridge's tile")
    unit, centre = bench.socket(zmq.ROUTER), bench.socket(zmq.DEALER, identity=b"CSDAQ")
    unit.bind(own)
    centre.connect(listen)
    peer = unit.recv_multipart()[0]  # the bridge's greeting
    for _ in range(3):
        unit.send_multipart([peer, b"\0", b"no known format"])
    until(lambda: "unknown format" in browser.find_element("id", "status").text, "the trouble")
    bridge.kill()
    until(lambda: "no data is being taken" in browser.find_element("id", "status").text, "its end")


def test_a_page_that_was_open_before_the_service_shows_rates_and_names_a_late_clock(bench):
    view, service = View(), bench.service()
    readings = read_metrics(service.address)
    warming = {name: series for name, series in readings.items() if not name.startswith("antenna")}
    view.add_readings(warming | {"ready": {"": 0.0}}, 0.0)
    view.add_readings(readings, 1.0)
    packets = [shower(i, azimuth_deg=18 * i, t0_ns=at(10 * i)) for i in range(20)]
    for packet in packets:
        packet["time_ns"][3] += 1e9
    service.tag_all(packets)
    view.add_readings(read_metrics(service.address), 3.0)
    good, late = view.snapshot(3.0)["metrics"]["antennas"][2:4]
    assert (good["state"], good["rate_hz"], late["clock"]) == ("ok", 10.0, "1 s late")
