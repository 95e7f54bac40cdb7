"""Input past a limit is refused by the command, in a process with little memory and time."""

import json
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support import pictures
from tests.support import tiny_models as tiny
from tests.support.cli import CLEAN, FAST, IMAGES, copy_of

# Each case may take a gigabyte and 20 s of processor time beyond the imports.
CAPPED = """
import json, re, resource, sys, time
import timm, transformers.models.vit.modeling_vit, hubscan.api.check
from tests.support.cli import run

used = int(re.search(r"VmData:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
resource.setrlimit(resource.RLIMIT_DATA, (used + 2**30, used + 2**30))
for name, words in json.load(sys.stdin).items():
    most = resource.getrlimit(resource.RLIMIT_CPU)[1]
    resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 20, most))
    result = run("check", *words)
    print(json.dumps([name, [result.exit_code, result.stderr]]), flush=True)
"""


def configured(save, file="config.json", **changes):
    def make(folder):
        tiny.edit_json(save(folder) / file, **changes)
        return folder, "--data", IMAGES

    return make


def timm_copy(folder):
    return copy_of(CLEAN, folder)


def with_config(write):
    def make(folder):
        with (timm_copy(folder) / "config.json").open("w") as file:
            write(file)
        return folder, "--data", IMAGES

    return make


def huge_attention(folder):
    model = tiny.transformers_model(size=256, patch_size=1, hidden_size=4, num_attention_heads=4)
    return tiny.save_transformers(folder, model), "--data", IMAGES


def data(files):
    return lambda folder: (CLEAN, "--data", pictures.write(folder, files()))


def repeated(rows, times):
    """A small parquet file that holds `rows` many times over."""
    with pq.ParquetWriter(sink := pa.BufferOutputStream(), rows.schema, compression="zstd") as file:
        for _ in range(times):
            file.write_table(rows)
    return sink.getvalue().to_pybytes()


def many_rows():
    rows = pa.table({"image": pa.nulls(10**6, pa.binary()), "label": np.zeros(10**6, np.int32)})
    return {"test.parquet": repeated(rows, 100)}


def long_cells():
    rows = pa.table({"file_name": ["a.png"], "label": ["x" * 2**20]})
    return {"a.png": pictures.png(0), "metadata.parquet": repeated(rows, 1500)}


def aliases():
    levels = "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 10}]\n" for n in range(12))
    return {"README.md": f"---\na0: &a0 x\n{levels}configs:\n- config_name: *a12\n---\n"}


CASES = {
    "classes": (configured(tiny.save_transformers, num_labels=10**9), "the limit is 200,000"),
    "input size": (
        configured(timm_copy, pretrained_cfg={"input_size": [1, 90_000, 90_000]}),
        "the limit is 2,048",
    ),
    "resize": (
        configured(tiny.save_transformers, "preprocessor_config.json", size=90_000),
        "the limit is 2,048",
    ),
    "depth": (configured(tiny.save_transformers, num_hidden_layers=10**8), "the limit is 1,024"),
    "width": (configured(tiny.save_transformers, hidden_size=500_000), "GB of memory"),
    "timm width": (configured(timm_copy, model_args={"channels": [50_000] * 4}), "GB of memory"),
    "activations": (huge_attention, "GB of memory for one image"),
    "config size": (with_config(lambda file: file.truncate(2**31)), "the limit is 33,554,432"),
    "config nesting": (with_config(lambda file: file.write("[" * 10**7)), "nested past the limit"),
    "pixels": (data(lambda: {"a.png": pictures.claiming(60_000, 60_000)}), "80,000,000 pixels"),
    "rows": (data(many_rows), "the limit is 20,000,000"),
    "table size": (data(long_cells), "the limit of 256 MB"),
    "card aliases": (data(aliases), "There are no images"),
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("the cap on memory needs Linux")
    root = tmp_path_factory.mktemp("limits")
    commands = {name: [*make(root / name), *FAST] for name, (make, _) in CASES.items()}
    lines = subprocess.run(
        [sys.executable, "-c", CAPPED],
        input=json.dumps(commands, default=str),
        stdout=subprocess.PIPE,
        text=True,
    ).stdout.splitlines()
    return dict(map(json.loads, lines))


@pytest.mark.parametrize("name", CASES)
def test_the_refusal_names_the_cause(outcomes, name):
    assert name in outcomes, "the process was stopped at or before this case"
    code, message = outcomes[name]
    assert code == 2 and CASES[name][1] in message and message.count("\n") == 1
