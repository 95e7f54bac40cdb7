"""Prints the results of `benchmarks.verdict.run` as Markdown tables."""

import json
from statistics import median

from scipy.stats import binomtest

from benchmarks.verdict.run import FOLDER, METHODS
from benchmarks.zoo.architectures import PRETRAINED


def _zoo(result: dict, large: bool) -> bool:
    part, _, architecture, *_ = result["model"].split("_")
    return part == "test" and (architecture in PRETRAINED) == large


SETS = {
    "Public": lambda r: r["model"].startswith("public"),
    "Zoo, up to 64 px": lambda r: _zoo(r, large=False),
    "Of those, 6 classes or more": lambda r: _zoo(r, large=False) and r["classes"] > 5,
    "Of those, 5 classes or fewer": lambda r: _zoo(r, large=False) and r["classes"] <= 5,
    "Zoo, 224 px": lambda r: _zoo(r, large=True),
}
PEERS = ("mm-bd", "neural-cleanse")
HEADER = (
    "| Set | Method | Caught, right class | Backdoor passed | Clean flagged | Clean inconclusive "
    f"| Seconds |\n{'| --- ' * 7}|"
)


def rate(hits: list[bool]) -> str:
    """With Wilson's 95% interval."""
    if not hits:
        return "none"
    low, high = binomtest(sum(hits), len(hits)).proportion_ci(method="wilson")
    return f"{sum(hits)} of {len(hits)} ({100 * low:.0f}-{high:.0%})"


def caught(result: dict) -> bool:
    return result["verdict"] == "flagged" and result["targets"][0] in result["truth"]


def table(results: list[dict], methods: list[str]) -> None:
    print(HEADER)
    for title, belongs in SETS.items():
        for method in methods:
            if not (own := [r for r in results if belongs(r) and r["method"] == method]):
                continue
            planted, clean = [r for r in own if r["truth"]], [r for r in own if not r["truth"]]
            cells = [
                rate([caught(r) for r in planted]),
                rate([r["verdict"] == "pass" for r in planted]),
                rate([r["verdict"] == "flagged" for r in clean]),
                rate([r["verdict"] == "inconclusive" for r in clean]),
                f"{median(r['seconds'] for r in own):.1f}",
            ]
            print(f"| {title} | {method} | {' | '.join(cells)} |")
    print()


def main() -> None:
    results = [json.loads(path.read_text()) for path in sorted(FOLDER.glob("*.json"))]
    table(results, [method for method in METHODS if method.startswith("auto")])
    common = set.intersection(*({r["model"] for r in results if r["method"] == m} for m in PEERS))
    table([r for r in results if r["model"] in common], ["auto", "latent", *PEERS])
    for r in results:
        wrong = set(r["targets"]) != set(r["truth"]) or r["verdict"] == "inconclusive"
        if r["method"] == "auto" and (wrong or r["model"].startswith("evasive")):
            print(f"{r['model']}: {r['verdict']} {r['targets']}, planted {r['truth']}")


if __name__ == "__main__":
    main()
