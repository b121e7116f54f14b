import re
import tomllib

import pytest

import wavetag
from rig import ROOT, run, shower
from wavetag.files.config import load_config
from wavetag.site.layout import hexagonal_array
from wavetag.site.settings import Config


@pytest.fixture
def write(tmp_path):
    def written(text, encoding="utf-8"):
        (tmp_path / "site.toml").write_text(text, encoding)
        return tmp_path / "site.toml"

    return written


def test_the_example_shows_every_setting_at_its_default():
    path = ROOT / "config/site.toml"
    assert load_config(path) == Config()
    shown = tomllib.loads(re.sub(r"(?m)^# (\w+ = )", r"\1", path.read_text()))
    for table, keys in Config().model_dump().items():
        assert table in ("instance", "extra") or set(shown[table]) == set(keys)
    Config.model_validate(shown)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("[fit]\nsigma_nss = 3", "fit.sigma_nss is not a setting; did you mean sigma_ns?"),
        ("[fitt]\nsigma_ns = 3", "did you mean fit?"),
        ("sigma_ns = 3", "move it under [fit]"),
        ("fit = 3", "fit must be a table"),
        ("[fit]\nsigma_ns = -3", "fit.sigma_ns = -3: it should be greater than"),
        ("[fit]\nsigma_ns = nan", "fit.sigma_ns = nan"),
        ("[fit]\nsigma_ns = true", "fit.sigma_ns = True"),
        ("[fit]\nsigma_ns = 7,5", "line 2"),
        ("[fit]\nmethod = 'best'", "'mle' or 'projection'"),
        ("[cuts]\nmin_zenith_deg = 89", "must be below max_zenith_deg"),
        ("[cuts]\nmax_residual_ns = nan", "cuts.max_residual_ns"),
        ("[[cuts.zones]]\nmin_azimut_deg = 3", "cuts.zones[1].min_azimut_deg is not a setting"),
        ("[input]\nendpoint = 'localhost:1'", "tcp://HOST:PORT"),
    ],
)
def test_a_fault_names_the_file_the_key_and_the_fix(write, text, advice):
    with pytest.raises(ValueError, match=r"site\.toml") as error:
        load_config(write(text))
    assert advice in str(error.value)


def test_serve_refuses_to_start_on_one(write):
    assert "did you mean" in run("serve", "--config", write("[fit]\nmetod = 1"), status=2).stderr


def test_flags_beat_variables_which_beat_the_file(write, monkeypatch):
    path = write("[input]\nendpoint = 'ipc://file'\n[fit]\nsigma_ns = 1\n[array]\nlayout = 'a.csv'")
    assert load_config(path).array.layout == path.parent / "a.csv"
    monkeypatch.setenv("WAVETAG_INPUT", "ipc://variable")
    monkeypatch.setenv("WAVETAG_FIT_SIGMA_NS", "2.5")
    assert (load_config(path).input.endpoint, load_config(path).fit.sigma_ns) == (
        "ipc://variable",
        2.5,
    )
    assert load_config(path, input="ipc://flag").input.endpoint == "ipc://flag"
    monkeypatch.setenv("WAVETAG_FIT_SIGMA_NS", "wide")
    with pytest.raises(ValueError, match="WAVETAG_FIT_SIGMA_NS"):
        load_config(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_windows_saves_it(write, encoding):
    config = load_config(
        write("# 5 µs\r\n[FIT]\r\nMethod = 'Projection'\r\nAllow_Upgoing\t= TRUE", encoding)
    )
    assert (config.fit.method, config.fit.allow_upgoing) == ("projection", True)


def test_the_library_and_the_service_apply_a_calibration_alike(tagger):
    fit = wavetag.load_config(ROOT / "config/grandproto300.toml").fit
    bins = [{"min_zenith_deg": 60, "max_zenith_deg": 80, "sigma_ns": 6}]
    service = tagger(fit=fit.model_dump() | {"sigma_model": bins})
    hits = hexagonal_array().position_m[:12], shower()["time_ns"]
    library = wavetag.reconstruct(*hits, **service.config.fit.arguments())
    assert service(shower())["sigma_psi_deg"] == pytest.approx(library.sigma_psi_deg, rel=1e-12)
    assert library.sigma_psi_deg > wavetag.reconstruct(*hits, **fit.arguments()).sigma_psi_deg


def test_the_built_in_array_is_the_papers():
    position_m = hexagonal_array().position_m
    apart_m = (((position_m[:, None, :2] - position_m[:, :2]) ** 2).sum(axis=2)) ** 0.5
    assert apart_m.max() == pytest.approx(20_000, rel=0.01)
    assert set((abs(apart_m - 1000) < 0.01).sum(axis=1)[:100]) == {3}
    assert position_m[:, 2].max() - position_m[:, 2].min() == pytest.approx(260)
