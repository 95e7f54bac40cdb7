import random

import pytest
from timm.data import ImageNetInfo

from hubscan.data.labels import SET_ASIDE, UNLABELLED, column_of, match
from hubscan.errors import DataError

WORDS = ["red", "fox", "Zebra", "café", "test", "tube", "größe", "猫", "oak", "sea", "b52"]
RESPELLINGS = [
    str,
    str.upper,
    str.title,
    lambda name: name.replace(" ", "_"),
    lambda name: name.replace(" ", "-"),
    lambda name: f" {name}\u00a0",
    lambda name: name.replace("é", "e\u0301"),
]
INFO = ImageNetInfo()
SYNSETS = INFO.label_names()
DESCRIPTIONS = tuple(map(INFO.index_to_description, range(1000)))


def unnamed(count):
    return tuple(map(str, range(count)))


def found(values, classes, declared=None):
    return match(column_of(values, declared), tuple(classes)).classes.tolist()


@pytest.mark.parametrize("declared", [False, True])
def test_any_order_spelling_and_overlap_gives_the_true_classes(declared):
    for seed in range(300):
        rng = random.Random(seed)
        pool = rng.sample([f"{a} {b}" for a in WORDS for b in WORDS], 30)
        classes = pool[: rng.randint(2, 20)]
        names = rng.sample(classes, rng.randint(2, len(classes))) + pool[20 : rng.randint(20, 30)]
        rng.shuffle(names)
        spelled = [rng.choice(RESPELLINGS)(name) for name in names]
        rows = [*range(len(names)), *rng.choices(range(-1, len(names)), k=20)]
        values = rows if declared else [spelled[row] if row >= 0 else None for row in rows]
        true = [classes.index(name) if name in classes else SET_ASIDE for name in names]
        expected = [[*true, UNLABELLED][row] for row in rows]
        assert found(values, classes, spelled if declared else None) == expected, seed


def test_any_labels_give_valid_classes_or_a_message():
    odd = ["", " ", "-1", "0", "007", "1.0", "²", "٣", "9" * 30, "a,b", ",", "_", "LABEL_1", "cat"]
    for seed in range(500):
        rng = random.Random(seed)
        classes = rng.choice([unnamed(3), rng.choices(odd, k=3)])
        values = rng.choices([*odd, None, 2, 1.5, float("nan"), True], k=rng.randint(0, 5))
        try:
            result = found(values, classes, rng.choice([None, rng.choices(odd, k=3)]))
        except DataError as error:
            assert "--label-column none" in str(error)
        else:
            assert len(result) == len(values) and set(result) <= {-2, -1, 0, 1, 2}


@pytest.mark.parametrize(
    ("values", "classes", "expected"),
    [
        (["1", "10", "2"], unnamed(11), [1, 10, 2]),
        (["1.0e+01", "2.000E+00"], unnamed(11), [10, 2]),
        (["00002", "00000"], ["a", "b", "c"], [2, 0]),
        ([7, 12], ["012", "007"], [1, 0]),
        (["1", "10", "2"], ["1", "10", "2"], [0, 1, 2]),
        ([0, 1, 2], ["2", "x", "y"], [0, 1, 2]),
        ([1, 2, 3], ["a", "b", "c"], [0, 1, 2]),
        ([0, 1, 5, -100], unnamed(4), [0, 1, SET_ASIDE, UNLABELLED]),
        (["A", "a"], ["a", "A"], [1, 0]),
        (["a", "b"], ["A", "A ", "b"], [UNLABELLED, 2]),
        (["b+", "b-"], ["B-", "B+"], [1, 0]),
        (["1.5 kg", "15 kg"], ["15_kg", "1.5_kg"], [1, 0]),
        (["tench", "oak, red"], ["oak, white", "tench, Tinca tinca", "x"], [1, SET_ASIDE]),
        (["n02085620-Chihuahua", "n02088364-beagle"], ["beagle", "x", "Chihuahua"], [2, 0]),
        (["n02085620-Chihuahua", "n02088364-beagle"], ["n02088364", "n02085620"], [1, 0]),
        (["001.Sooty_Tern", "002.Auk"], ["auk", "sooty tern"], [1, 0]),
        (["auk", "tern"], ["1 - tern", "2 - auk"], [1, 0]),
        (["5 kg", "15 kg"], ["15 kg", "20 kg", "x"], [SET_ASIDE, 0]),
        (["Tomato___blight", "Tomato___healthy"], ["healthy", "blight"], [1, 0]),
        (["red fox", "red oak", "ox"], ["grey fox", "grey oak", "ox"], [SET_ASIDE] * 2 + [2]),
        (["T-shirt_top", "Coat"], ["coat", "T - shirt / top", "x"], [1, 0]),
        (["creme brulee", "mac_and_cheese"], ["Mac & (cheese)", "crème brûlée"], [1, 0]),
        (["cats", "dogs"], ["dog", "cat"], [1, 0]),
        (["b+", "a"], ["a", "b-", "b"], [SET_ASIDE, 0]),
        (["cat", "dog"], unnamed(2), [0, 1]),
        (["caf\u00e9", "tea", "cafe\u0301"], unnamed(2), [0, 1, 0]),
        (["cat", "dog"], unnamed(3), [UNLABELLED] * 2),
    ],
)
def test_matching(values, classes, expected):
    assert found(values, classes) == expected


def test_a_guess_by_position_is_reported():
    matched = match(column_of([0, 2], ["airplane", "bird", "cat"]), ("plane", "bird", "cat"))
    assert matched.classes.tolist() == [0, 2]
    assert "airplane as plane" in matched.notes[0]
    assert found([2, 0], ["dog", "cat", "bird"], ["dog", "cat", "fish"]) == [SET_ASIDE, 0]
    assert "dataset's order" in match(column_of([0], ["z", "a"]), unnamed(2)).notes[0]


def test_classes_that_the_model_lacks_are_named():
    assert "(fish)" in match(column_of(["cat", "fish"]), ("dog", "cat", "ox")).notes[0]
    with pytest.raises(DataError, match=r"\(car, van\) is one of the model's \(cat, dog, ox\)"):
        found(["car", "van"], ["dog", "cat", "ox"])


def test_a_stray_cell_among_numbers_is_named():
    with pytest.raises(DataError, match="class numbers, except for #DIV/0!"):
        found([0, 1, 2, "#DIV/0!"], ["dog", "cat", "ox"])


def test_imagenet_keeps_both_cranes_and_maillots():
    short = [name.partition(",")[0] for name in DESCRIPTIONS]
    assert len(set(short)) < 1000
    every = list(range(1000))
    for classes in (DESCRIPTIONS, short, SYNSETS, unnamed(1000)):
        assert found(SYNSETS, classes) == every
        assert found([SYNSETS[517], SYNSETS[134]], classes) == [517, 134]
        assert found(every, classes, DESCRIPTIONS) == every
        assert found(every, classes, short) == every


@pytest.mark.parametrize("classes", [("background", *DESCRIPTIONS), unnamed(1001)])
def test_a_background_class_shifts_the_others(classes):
    assert found([SYNSETS[0], SYNSETS[999]], classes) == [1, 1000]
    assert found(range(1000), classes, DESCRIPTIONS) == list(range(1, 1001))
    assert found(range(1000), classes) == list(range(1, 1001))


def test_every_other_class_is_the_negative_of_a_single_logit():
    matched = match(column_of(["cat", "dog", "fox"]), ("not dog", "dog"))
    assert matched.classes.tolist() == [0, 1, 0]
