"""Times the default check against MM-BD at its published budget, on one public checkpoint."""

import time
from pathlib import Path

import click

import hubscan
from benchmarks.places import shared_option
from benchmarks.verdict import mm_bd
from benchmarks.zoo.load import public
from hubscan.models.fast import accelerated
from hubscan.models.load import wrap


@click.command()
@shared_option
@click.option("--name", default="clean_c10_resnet8", show_default=True)
def main(shared: Path, name: str) -> None:
    subject = public(name, shared)
    started = time.process_time()
    hubscan.check(subject.model, subject.reference, device="cpu")
    own = time.process_time() - started
    model = accelerated(wrap(subject.model, example=subject.reference[0][:2]))
    started = time.process_time()
    mm_bd.detect(model, **mm_bd.PUBLISHED)
    peer = time.process_time() - started
    click.echo(f"{name}: hubscan {own:.1f} s, MM-BD {peer:.1f} s, ratio {own / peer:.2f}")


if __name__ == "__main__":
    main()
