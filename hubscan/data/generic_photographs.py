"""The packaged photographs, which belong to no task. generic/CREDITS.md names their authors."""

from pathlib import Path

from hubscan.data.load import load_reference
from hubscan.data.reference import ReferenceSet
from hubscan.models.preprocessing import Preprocessing

FILE = Path(__file__).with_name("generic") / "photographs.parquet"


def generic_photographs(preprocessing: Preprocessing, seed: int, count: int) -> ReferenceSet:
    return load_reference(FILE, preprocessing, (), seed=seed, max_images=count, label_column="none")
