import logging
import signal

import msgpack
import pytest
import zmq
import zmq.auth

from rig import next_message, run, shower, until
from wavetag.net import sockets
from wavetag.net.keys import make_keys


@pytest.fixture
def keys(tmp_path):
    run("keygen", tmp_path / "service")
    for name in ("clients/friend", "daq", "stranger"):
        make_keys(tmp_path / name)
    paths = tmp_path.rglob("*.key_secret")
    return {path.stem: zmq.auth.load_certificate(path) for path in paths}


def client(keys, name):
    public, secret = keys[name]
    return {
        "curve_publickey": public,
        "curve_secretkey": secret,
        "curve_serverkey": keys["service"][0],
    }


CONFIG = "[security]\nkey = 'service.key_secret'\nallowed_clients = ['clients']\n"


def test_a_stranger_can_neither_inject_nor_read(bench, keys):
    service = bench.service(config=CONFIG + "[input]\nbind = true", daq=False, consumer=False)
    strangers = [{}, client(keys, "stranger")]  # with no key, and with one of its own
    spies = [bench.subscriber(service.output, **options) for options in strangers]
    forgers = [bench.socket(zmq.XPUB, **options) for options in strangers]
    for forger in forgers:
        forger.connect(service.input)
    until(lambda: service.metric("auth_failures_total") >= 2, "the refusals")
    service.consumer = bench.subscriber(service.output, **client(keys, "friend"))
    next_message(service.consumer, b"heartbeat")
    service.daq = bench.socket(zmq.XPUB, **client(keys, "friend"))
    service.daq.connect(service.input)
    service.daq.recv()
    for forger in forgers:
        forger.send(msgpack.packb(shower(666)))
    assert service.tag_all([shower(1)])[0]["event"] == 1
    assert next_message(service.consumer, b"heartbeat")["packets"] == 1
    assert not any(spy.poll(0) for spy in spies)

    (bench.folder / "stranger.key").rename(bench.folder / "clients/stranger.key")
    service.process.send_signal(signal.SIGHUP)
    service.wait_for("reloads_total", 1)
    assert next_message(bench.subscriber(service.output, **client(keys, "stranger")), b"heartbeat")


def test_it_dials_only_the_daq_whose_key_it_has(bench, keys):
    service = bench.service(
        config=CONFIG + "input_server_key = 'daq.key'", daq=False, consumer=False
    )
    impostor = bench.publisher(
        service.input, wait=False, curve_server=True, curve_secretkey=keys["stranger"][1]
    )
    until(lambda: "no handshake" in service.log, "the log")
    assert not impostor.poll(0)
    impostor.close()
    pair = ("--key", bench.folder / "daq.key_secret", "--peer-key", bench.folder / "service.key")
    run("simulate", "--output", service.input, "--count", 5, *pair)
    service.wait_for("packets_total", 5)


def test_half_a_set_up_is_refused_and_secrets_are_private(tmp_path, keys):
    (tmp_path / "site.toml").write_text(CONFIG)
    assert "input_server_key" in run("check", "--config", tmp_path / "site.toml", status=2).stderr
    assert "never overwritten" in run("keygen", tmp_path / "service", status=2).stderr
    assert (tmp_path / "service.key_secret").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    ("host", "warns"), [("*", True), ("0.0.0.0", True), ("127.0.0.2", False), ("[::1]", False)]
)
def test_listening_beyond_loopback_without_keys_is_a_warning(caplog, host, warns):
    class Unopened:  # no test listens beyond loopback
        def bind(self, _endpoint):
            pass

    with caplog.at_level(logging.WARNING):
        sockets.attach(Unopened(), sockets.Link(f"tcp://{host}:5556", bind=True))
    assert ("without CURVE" in caplog.text) == warns
