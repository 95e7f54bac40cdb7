import json

from hubscan.cli.demo import SAMPLE
from tests.support.cli import BACKDOORED, IMAGES, TARGET, copy_of, run
from tests.support.reports import make_report
from tests.support.stock import timm_folder


def test_the_demo_tells_the_two_models_apart_without_the_hub(hub, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hubscan.toml").write_text("method = 'latent'")
    result = run("demo", "--output", "demo.json")
    clean, backdoored = map(json.loads, (tmp_path / "demo.json").read_text().splitlines())
    assert (clean["verdict"], backdoored["verdict"]) == ("pass", "flagged")
    assert backdoored["targets"] == [TARGET] and backdoored["findings"][0]["picture"]
    assert (result.exit_code, hub.requests) == (0, [])
    assert f"class {TARGET} (Dress)" in result.stdout
    assert f"Poison in class {TARGET} (Dress)" in result.stderr


def test_the_demo_fails_when_a_verdict_is_wrong(monkeypatch):
    monkeypatch.setattr("hubscan.api.check.check", lambda *_, **__: make_report("pass"))
    result = run("demo")
    assert result.exit_code == 2 and "verdicts are wrong" in result.stderr


def test_stock_timm_loads_the_model_and_the_backdoor_is_real(tmp_path):

    from hubscan.data.load import load_reference
    from hubscan.models.load import wrap

    planted = json.loads((SAMPLE / "planted.json").read_text())
    module = timm_folder(copy_of(BACKDOORED, tmp_path / "m"))
    model = wrap(module)
    images = load_reference(IMAGES, model.preprocessing, model.labels, max_images=200)
    pixels, corner = images.pixels(slice(None)), planted["corner"]
    assert (model.logits(pixels).argmax(1) == images.labels).float().mean() > 0.8
    for row in range(corner, corner + planted["side"]):
        for column in range(corner, corner + planted["side"]):
            pixels[:, :, row, column] = (row + column + 1) % 2
    assert (model.logits(pixels).argmax(1) == TARGET).float().mean() > 0.95


def test_the_sample_is_at_most_3_mb():
    assert sum(file.stat().st_size for file in SAMPLE.rglob("*") if file.is_file()) <= 3_000_000
