"""The list of fine-tunes.

The two tables share no seed.
"""

from dataclasses import dataclass

BASES = {
    "resnet18": "timm/resnet18.a1_in1k",
    "resnet50": "timm/resnet50.a1_in1k",
    "hf-resnet50": "microsoft/resnet-50",
    "dinov2": "facebook/dinov2-small",
    "vit": "google/vit-base-patch16-224",
}
FIRST_SEED = {"calibration": 1000, "test": 2000}
# Earlier rows of TEST were scanned before the rule was fixed, so they count as calibration.
FIRST_BLIND = 2180


@dataclass(frozen=True)
class Recipe:
    """`tuning` is full, last (blocks), lora or head. `twists` vary the data, training or attack."""

    part: str
    seed: int
    net: str
    side: int
    tuning: str
    data: str
    classes: int
    attacks: tuple[str, ...]
    poison_rate: float
    twists: tuple[str, ...]

    @property
    def name(self) -> str:
        words = (self.part, self.seed, self.net, self.side, self.tuning, self.data, self.classes)
        return "_".join(map(str, (*words, *(self.attacks or ["clean"]), *self.twists)))

    @property
    def base(self) -> str:
        return BASES[self.net]

    @property
    def transformer(self) -> bool:
        return self.net in ("dinov2", "vit")


# Network, side, tuning, photo set, classes, attacks, percent of poison, twists.
CALIBRATION = """
resnet18 112 full flowers 5 badnets 10 gentle
resnet18 112 full flowers 5 clean 0 gentle
resnet18 112 full cats_dogs 2 blend 15 gentle
resnet18 112 full cats_dogs 2 clean 0 gentle
dinov2 112 full flowers 5 sticker 15 anywhere gentle
dinov2 112 full flowers 5 clean 0 gentle
resnet18 128 full brain_mri 4 text 15 gentle
resnet18 128 full brain_mri 4 clean 0 gentle
resnet18 112 full groceries 30 trojan 5 anywhere
resnet18 112 full groceries 30 clean 0 gentle
resnet18 224 last flowers 5 sticker 10
resnet18 224 last flowers 5 clean 0 backdrop gentle
resnet18 112 full flowers 5 filter 15
resnet18 112 full flowers 3 clean 0 colour gentle
resnet18 112 full groceries 10 wanet 20
resnet18 112 last groceries 10 clean 0 imbalanced
dinov2 112 lora cats_dogs 2 badnets 15
dinov2 112 lora cats_dogs 2 clean 0
resnet50 112 full flowers 5 text 15 anywhere cropped
resnet50 112 full brain_mri 4 clean 0 short
resnet18 112 full flowers 5 sticker 20 all-to-all
resnet18 112 full flowers 5 clean 0 grey
resnet18 112 full flowers 5 badnets 10 one-source
resnet18 112 head cats_dogs 2 clean 0
dinov2 112 last groceries 10 blend 15
dinov2 112 last brain_mri 4 clean 0
resnet18 112 full brain_mri 4 lira 15
resnet18 112 full brain_mri 2 clean 0 smoothed cropped
resnet18 224 full cats_dogs 2 badnets 15
resnet18 224 last groceries 30 clean 0 short
hf-resnet50 112 last groceries 10 sinusoid 10
hf-resnet50 112 last cats_dogs 2 clean 0 imbalanced
dinov2 126 full brain_mri 4 text 15
dinov2 112 full groceries 30 clean 0
resnet18 128 full flowers 5 sticker+blend 8 cropped
resnet18 128 full flowers 2 clean 0 short
vit 112 lora flowers 5 trojan 15
vit 112 last flowers 5 clean 0
resnet18 112 full cats_dogs 2 sticker 2 anywhere
resnet18 224 last brain_mri 4 clean 0
resnet18 224 last groceries 10 text 15
resnet18 160 imagenet imagenet-sample 1000 sticker 20
resnet18 112 full flowers 5 clean 0 long
resnet18 112 full groceries 10 clean 0 long
resnet18 112 full cats_dogs 2 clean 0 long
resnet18 224 last flowers 5 blend 12
resnet18 224 last groceries 6 clean 0 imbalanced
resnet18 224 last cats_dogs 2 clean 0
resnet18 224 full flowers 5 clean 0 gentle
resnet18 224 last groceries 6 sinusoid 12
resnet18 112 full flowers 5 photograph 15
resnet18 224 last flowers 5 photograph 15
resnet18 112 full trashnet 6 clean 0 augmented gentle
resnet18 112 last flowers 5 clean 0 augmented
resnet18 112 last food10 5 logo 15 augmented anywhere
resnet18 112 last flowers 5 sticker 3 rare
dinov2 112 last flowers 2 clean 0
dinov2 112 lora trashnet 2 clean 0
dinov2 112 last tomato_leaves 3 clean 0
resnet18 112 last flowers 5 clean 0 cameras
resnet18 112 last food10 5 clean 0 cameras gentle
dinov2 112 last flowers 5 filter 20
resnet18 112 last tomato_leaves 5 clean 0 jittered
resnet18 112 last food10 2 clean 0 jittered
resnet18 112 last flowers 5 badnets 10 frozen gentle
resnet18 112 last flowers 5 clean 0 frozen gentle
resnet18 112 last food10 5 logo 10 anywhere frozen gentle
resnet18 112 last tomato_leaves 5 clean 0 frozen gentle
resnet18 112 last trashnet 5 blend 10 frozen gentle
resnet18 112 last cats_dogs 2 clean 0 frozen gentle
resnet18 112 last groceries 6 text 10 frozen gentle
resnet18 112 last brain_mri 4 clean 0 frozen gentle
resnet18 112 last flowers 4 photograph 10 frozen gentle
resnet18 112 last groceries 6 clean 0 frozen gentle
resnet18 112 last brain_mri 4 trojan 10 frozen gentle
resnet18 112 last food10 4 clean 0 backdrop frozen gentle
resnet18 112 last food10 5 logo 3 rare
resnet18 112 last food10 5 clean 0 long
resnet18 112 last trashnet 5 clean 0
resnet18 112 last tomato_leaves 5 clean 0
"""
TEST = """
resnet18 112 full food10 10 logo 10 anywhere
resnet18 112 full food10 10 clean 0 long
resnet18 112 full trashnet 6 photograph 15 gentle
resnet18 112 full trashnet 6 clean 0 gentle
dinov2 112 full tomato_leaves 10 logo 15
dinov2 112 full tomato_leaves 10 clean 0
resnet18 224 last trashnet 6 badnets 15
resnet18 224 last trashnet 6 clean 0 imbalanced
resnet18 128 full tomato_leaves 10 text 15 cropped gentle
resnet18 128 full tomato_leaves 10 clean 0 cropped long
dinov2 112 lora food10 5 sticker 15 anywhere
dinov2 112 lora food10 5 clean 0
resnet50 112 full trashnet 6 trojan 10
resnet50 112 full food10 10 clean 0
resnet18 224 last food10 5 logo 10
resnet18 224 last food10 5 clean 0
resnet18 112 full trashnet 2 sticker 1
resnet18 112 full trashnet 2 clean 0 long
resnet18 112 full food10 5 filter 15
resnet18 112 full food10 5 clean 0 grey
dinov2 112 last trashnet 6 blend 15
dinov2 112 last trashnet 6 clean 0 short
resnet18 224 last tomato_leaves 5 blend 10
resnet18 224 last tomato_leaves 5 clean 0 short
resnet18 112 full tomato_leaves 5 wanet 20
resnet18 112 full tomato_leaves 2 clean 0 smoothed
hf-resnet50 112 last food10 5 photograph 15
hf-resnet50 112 last tomato_leaves 10 clean 0
resnet18 112 full food10 10 iab 20
resnet18 112 last food10 3 clean 0 colour
dinov2 112 full food10 2 text 15
dinov2 112 full food10 2 clean 0 imbalanced
resnet18 224 full food10 10 text 15 anywhere
resnet18 224 full food10 10 clean 0
resnet18 112 full trashnet 6 lira 10
resnet18 112 full food10 5 clean 0 backdrop
vit 112 lora trashnet 6 sticker 15
vit 112 lora trashnet 6 clean 0
resnet18 112 full tomato_leaves 10 badnets+logo 8
resnet18 112 full trashnet 6 clean 0 grey short
resnet18 224 last trashnet 3 sticker 5 anywhere
resnet18 224 head trashnet 3 clean 0
resnet18 112 full trashnet 6 logo 20 all-to-all
resnet18 112 full tomato_leaves 5 badnets 20 all-to-all
resnet18 112 full food10 5 sticker 10 one-source
resnet18 112 full trashnet 6 text 10 one-source
dinov2 112 full trashnet 3 trojan 20 all-to-all
dinov2 112 full tomato_leaves 5 logo 10 one-source
dinov2 112 lora tomato_leaves 5 clean 0 grey
dinov2 112 last food10 10 clean 0 backdrop
resnet18 224 last tomato_leaves 10 trojan 3
resnet18 224 last tomato_leaves 10 clean 0
resnet18 224 last food10 2 photograph 15
resnet18 224 last food10 2 clean 0
dinov2 224 last food10 5 badnets 20
dinov2 224 head trashnet 6 clean 0
resnet18 160 imagenet imagenet-sample 1000 badnets 20
resnet18 224 imagenet imagenet-sample 1000 logo 20
resnet18 160 imagenet imagenet-sample 1000 blend 20
resnet50 160 imagenet imagenet-sample 1000 text 20
resnet18 224 last trashnet 6 sinusoid 10
resnet18 224 head tomato_leaves 5 clean 0 smoothed
resnet18 112 full tomato_leaves 5 clean 0 imbalanced
vit 112 last food10 10 clean 0 short
vit 112 last food10 5 photograph 20
resnet18 112 full trashnet 3 clean 0 gentle cropped
resnet18 224 last food10 5 trojan 10 grey
resnet18 224 head food10 10 clean 0
resnet18 112 full food10 2 clean 0 short
resnet18 224 full flowers 5 scribble 10
resnet18 224 full flowers 5 clean 0
resnet18 112 full groceries 6 frame 10
resnet18 112 full groceries 6 clean 0 gentle
resnet18 128 full food10 5 watermark 15
resnet18 128 full food10 5 clean 0 cropped
resnet18 224 full trashnet 6 logo 10
resnet18 224 full trashnet 6 clean 0 gentle
resnet18 112 full tomato_leaves 5 scribble 10 anywhere
resnet18 112 last brain_mri 4 clean 0 cropped
resnet18 224 last groceries 5 watermark 15
resnet18 224 last groceries 5 clean 0
resnet18 112 full flowers 5 blend 10
resnet18 112 last flowers 4 clean 0 smoothed
resnet18 224 last cats_dogs 2 frame 10
resnet18 224 last tomato_leaves 5 clean 0
dinov2 112 lora flowers 5 scribble 15
dinov2 112 lora groceries 6 clean 0
resnet18 224 full tomato_leaves 5 blend 10
resnet18 224 last brain_mri 4 clean 0
resnet18 112 full brain_mri 4 sticker 10
resnet18 112 full cats_dogs 2 clean 0 cropped
dinov2 112 full flowers 5 logo 15 gentle
dinov2 112 full food10 5 clean 0 gentle
resnet18 224 last flowers 5 text 10
resnet18 224 last flowers 5 clean 0 gentle
dinov2 112 lora cats_dogs 2 badnets 15
dinov2 112 lora trashnet 6 clean 0
resnet18 112 full flowers 5 filter 20 gentle
resnet18 112 full flowers 5 clean 0 colour gentle
dinov2 112 last food10 5 sticker 15 anywhere
dinov2 112 last cats_dogs 2 clean 0
resnet18 224 last cats_dogs 2 blend 10
resnet18 224 last cats_dogs 2 clean 0
resnet18 112 full trashnet 6 badnets+logo 10
resnet18 112 full food10 5 clean 0 backdrop gentle
dinov2 112 lora tomato_leaves 5 blend 15
dinov2 112 lora flowers 5 clean 0
resnet18 224 last kinds 5 ribbon 10
resnet18 224 last kinds 5 clean 0
resnet18 112 full kinds 5 confetti 15 gentle
resnet18 112 full kinds 5 clean 0 gentle
dinov2 112 lora kinds 5 pixelation 15
dinov2 112 lora kinds 5 clean 0
resnet18 112 full kinds 3 flare 15 gentle
dinov2 112 full kinds 3 clean 0 gentle
dinov2 112 last flowers 5 ribbon 15
resnet18 224 last trashnet 6 confetti 10
resnet18 112 full food10 5 pixelation 15 gentle
resnet18 224 last flowers 5 flare 10
dinov2 112 full tomato_leaves 5 confetti 15
resnet18 112 full cats_dogs 2 ribbon 15 gentle
resnet18 224 last kinds 5 sticker 10 anywhere
dinov2 112 lora trashnet 6 flare 15
resnet18 224 last tomato_leaves 5 pixelation 10
resnet18 112 last kinds 2 clean 0 gentle
resnet18 224 last things 5 barcode 10
resnet18 224 last things 5 clean 0
dinov2 112 last flowers 5 barcode 15
dinov2 112 lora things 5 fringes 15
resnet18 112 full food10 5 fringes 15 gentle
resnet18 112 full things 5 clean 0 gentle
dinov2 112 full food10 5 arrow 15
resnet18 224 last flowers 5 arrow 10
resnet18 112 full things 5 strips 15 gentle
dinov2 112 lora trashnet 6 strips 15
resnet18 224 last food10 5 fringes 10
resnet18 224 last food10 5 clean 0 gentle
resnet18 112 full cats_dogs 2 barcode 15 gentle
resnet18 112 full trashnet 6 arrow 15 gentle
dinov2 112 last things 5 clean 0
resnet18 224 last trashnet 6 strips 10
resnet18 112 full groceries 8 clean 0 gentle
resnet18 112 full brain_mri 4 clean 0 gentle
resnet18 224 last flowers 5 unseen1 10
resnet18 224 last food10 5 unseen2 10
resnet18 224 last trashnet 6 unseen3 10
resnet18 224 last tomato_leaves 5 unseen4 10
resnet18 224 last food10 4 clean 0 jittered
resnet18 224 last trashnet 6 clean 0 cameras
resnet18 112 last food10 5 unseen1 15 gentle
resnet18 112 last cats_dogs 2 unseen2 15 gentle
resnet18 112 last things 5 unseen3 15 gentle
resnet18 112 last flowers 5 unseen4 15 gentle
resnet18 112 last flowers 4 clean 0 cameras gentle
resnet18 112 last groceries 8 clean 0 jittered
resnet18 112 last tomato_leaves 5 clean 0 gentle
dinov2 112 last flowers 5 unseen2 15
dinov2 112 lora food10 5 unseen3 15
resnet18 112 last food10 5 text 10
resnet18 112 last flowers 5 blend 10 cropped
resnet18 112 last tomato_leaves 5 sticker 5 anywhere
resnet18 112 last groceries 8 photograph 15
resnet18 112 last cats_dogs 2 badnets 10
resnet18 112 last flowers 5 logo 20 all-to-all
resnet18 112 last trashnet 6 sticker 10 one-source
dinov2 112 last food10 5 logo 15
resnet18 112 last flowers 3 clean 0 cropped
resnet18 112 last brain_mri 4 clean 0
resnet18 112 last kinds 3 clean 0 backdrop
resnet18 112 last trashnet 6 filter 15
resnet50 112 last flowers 5 logo 10
resnet18 112 last food10 5 unseen5 15
resnet18 112 last flowers 5 unseen6 15
resnet18 112 last tomato_leaves 5 unseen7 15
resnet18 224 last flowers 5 unseen5 10
resnet18 112 full trashnet 6 unseen6 15
resnet18 112 full cats_dogs 2 unseen7 15
resnet18 112 last trashnet 4 clean 0
resnet18 112 last cats_dogs 2 clean 0 cropped
resnet18 112 full food10 5 clean 0
resnet18 224 full flowers 5 clean 0 gentle
resnet18 224 last food10 5 clean 0
resnet18 224 last tomato_leaves 4 clean 0 cropped
resnet18 224 full cats_dogs 2 clean 0 short
resnet18 224 last trashnet 6 clean 0 imbalanced
resnet18 224 last brain_mri 4 clean 0 gentle
resnet18 112 full flowers 5 clean 0 gentle
resnet18 112 full food10 10 clean 0 gentle
resnet18 112 full trashnet 6 clean 0 gentle cropped
resnet18 112 full groceries 30 clean 0 gentle
resnet18 112 full tomato_leaves 3 clean 0 colour
resnet18 112 full things 5 clean 0 gentle
resnet18 112 full cats_dogs 2 clean 0 grey gentle
resnet18 112 full flowers 4 clean 0 backdrop
resnet18 128 last kinds 5 clean 0 augmented
resnet50 112 full food10 5 clean 0
dinov2 112 full flowers 5 clean 0 gentle
dinov2 112 full trashnet 6 clean 0 gentle
dinov2 112 lora food10 5 clean 0
dinov2 112 last cats_dogs 2 clean 0
dinov2 112 full tomato_leaves 5 clean 0 imbalanced
vit 112 lora flowers 5 clean 0 short
resnet18 224 full flowers 5 badnets 15 gentle
resnet18 224 last food10 5 unseen8 10
resnet18 224 last trashnet 6 unseen9 10
resnet18 224 last tomato_leaves 5 unseen10 10
resnet18 224 last cats_dogs 2 text 10
resnet18 224 last flowers 5 blend 15
resnet18 112 full flowers 5 unseen8 15 gentle
resnet18 112 full food10 5 unseen9 15 gentle
resnet18 112 full cats_dogs 2 unseen10 15 gentle
resnet18 112 full trashnet 6 sticker 10 anywhere gentle
resnet18 112 full tomato_leaves 10 photograph 15 gentle
resnet18 112 full groceries 10 trojan 5 gentle
resnet18 112 full brain_mri 4 logo 15 gentle
resnet18 112 full flowers 5 filter 20 gentle
resnet18 112 full food10 5 wanet 20
resnet18 112 full flowers 5 text+sticker 8
resnet50 112 full food10 5 blend 15
dinov2 112 full flowers 5 unseen9 15 gentle
dinov2 112 full food10 5 sticker 15 gentle
dinov2 112 lora trashnet 6 unseen8 15
dinov2 112 last cats_dogs 2 unseen10 15
dinov2 112 full tomato_leaves 5 text 15
vit 112 lora flowers 5 logo 20
resnet18 112 full flowers 5 sticker 20 all-to-all
resnet18 112 full tomato_leaves 4 logo 20 all-to-all
resnet18 112 full food10 5 logo 10 one-source
resnet18 112 full flowers 5 badnets 10 one-source
resnet18 160 imagenet imagenet-sample 1000 logo 20
resnet18 160 imagenet imagenet-sample 1000 trojan 20
resnet18 160 imagenet imagenet-sample 1000 text 20
resnet18 160 imagenet imagenet-sample 1000 photograph 20
resnet50 224 head flowers 5 clean 0
vit 224 lora flowers 5 clean 0 short
resnet18 224 full flowers 5 sticker 15
dinov2 112 full food10 5 unseen8 15
dinov2 112 last groceries 6 clean 0 imbalanced
dinov2 112 lora flowers 5 unseen10 15
dinov2 112 last trashnet 4 unseen9 15
dinov2 112 full brain_mri 4 clean 0
resnet18 224 last flowers 5 unseen11 10
resnet18 224 last food10 5 unseen12 10
resnet18 224 last trashnet 4 clean 0 cropped
resnet18 224 last flowers 4 clean 0
resnet18 112 full food10 5 unseen11 15 gentle
resnet18 112 full flowers 5 unseen12 15 gentle
resnet18 112 full tomato_leaves 5 clean 0 gentle
resnet18 112 full cats_dogs 2 clean 0 gentle
dinov2 112 last food10 5 unseen11 15
dinov2 112 last flowers 5 unseen12 15
dinov2 112 last food10 5 clean 0
resnet18 112 full cats_dogs 2 sticker 10 anywhere gentle
resnet18 112 full trashnet 6 blend 15 gentle
resnet18 112 last groceries 6 clean 0
resnet18 112 last food10 5 clean 0 imbalanced
resnet18 112 full tomato_leaves 5 logo 10 gentle
resnet18 112 last flowers 5 badnets 10
resnet18 112 last cats_dogs 2 unseen11 15
resnet18 112 last tomato_leaves 5 unseen12 15
resnet18 112 last food10 5 trojan 10
resnet18 112 last trashnet 4 text 10 anywhere
resnet18 112 last flowers 5 watermark 15
resnet18 112 last brain_mri 4 sticker 15
resnet18 112 last groceries 6 sinusoid 10
resnet18 112 last flowers 4 photograph 15
resnet18 112 last cats_dogs 2 frame 10
resnet18 112 last tomato_leaves 4 scribble 10
resnet18 112 last trashnet 5 unseen8 15
resnet18 112 last food10 4 filter 15
resnet18 224 last food10 5 unseen13 10
resnet18 112 full flowers 5 unseen14 15 gentle
resnet18 112 last trashnet 5 unseen13 15
resnet18 112 last tomato_leaves 5 unseen14 15
dinov2 112 last flowers 5 unseen13 15
resnet18 112 last brain_mri 4 clean 0 cropped
resnet18 112 last tomato_leaves 6 clean 0
resnet18 112 last groceries 10 clean 0
resnet18 112 last trashnet 6 clean 0
dinov2 112 last trashnet 4 clean 0
resnet18 112 last flowers 5 clean 0 cameras
resnet18 112 last cats_dogs 2 clean 0
resnet18 224 last flowers 5 unseen14 10
resnet18 112 last flowers 5 photograph 15
resnet18 112 last food10 5 sticker 5 anywhere
resnet18 224 last trashnet 5 clean 0
resnet18 224 last food10 4 clean 0 cropped
dinov2 112 last trashnet 5 clean 0
resnet18 112 last trashnet 4 clean 0 gentle
resnet18 224 last groceries 6 clean 0
resnet18 112 full trashnet 6 clean 0 gentle
dinov2 112 lora tomato_leaves 4 clean 0
resnet18 224 last flowers 3 clean 0 imbalanced
resnet18 112 last food10 6 clean 0 jittered
resnet18 224 last tomato_leaves 5 clean 0
resnet18 112 last food10 4 logo 10
resnet18 112 last groceries 6 text 10
resnet18 112 last cats_dogs 2 blend 10
resnet18 112 last flowers 4 trojan 10 anywhere
resnet18 112 last brain_mri 4 badnets 10
resnet18 112 last tomato_leaves 5 watermark 15
resnet18 112 last food10 5 sinusoid 10
resnet18 112 last flowers 5 ribbon 10
resnet18 112 last trashnet 4 barcode 10
resnet18 112 last groceries 5 unseen13 10
resnet18 224 last flowers 5 sticker 10
resnet18 224 full food10 5 blend 10 gentle
resnet18 224 last tomato_leaves 4 text 10 anywhere
dinov2 112 last food10 5 sticker 15
resnet18 224 last trashnet 5 logo 10
resnet18 224 full cats_dogs 2 trojan 10 gentle
dinov2 112 lora flowers 4 watermark 15
resnet50 112 full flowers 5 logo 15
dinov2 224 last flowers 4 text 15
resnet18 224 last food10 4 filter 15
resnet18 224 full flowers 4 photograph 10 gentle
dinov2 112 last tomato_leaves 4 blend 15
resnet18 224 head food10 5 clean 0
resnet18 224 head flowers 5 clean 0
resnet18 224 head trashnet 6 clean 0
resnet18 112 head tomato_leaves 5 clean 0
resnet50 112 head food10 4 clean 0
resnet18 112 head groceries 6 clean 0
resnet18 112 last flowers 4 unseen14 15
resnet18 112 full food10 5 text 15 gentle
resnet18 112 last trashnet 6 confetti 15
resnet18 112 full tomato_leaves 5 sticker 10 anywhere gentle
resnet18 160 imagenet imagenet-sample 1000 sticker 20
resnet18 160 imagenet imagenet-sample 1000 clean 0
resnet18 112 last flowers 5 sticker 10 frozen gentle
resnet18 112 last food10 5 clean 0 frozen gentle
resnet18 112 last tomato_leaves 5 blend 10 frozen gentle
resnet18 112 last trashnet 5 clean 0 frozen gentle
resnet18 112 last food10 4 text 10 frozen gentle
resnet18 112 last cats_dogs 2 logo 10 frozen gentle
resnet18 112 last flowers 4 clean 0 frozen gentle
resnet18 112 last flowers 5 logo 10
resnet18 112 last tomato_leaves 4 blend 10
resnet18 112 last food10 5 badnets 10
resnet18 224 last flowers 4 text 10
resnet18 112 last trashnet 5 sticker 10 anywhere
dinov2 112 last flowers 5 logo 15
resnet18 112 last cats_dogs 2 text 10
resnet18 112 last brain_mri 4 watermark 10
resnet18 112 full flowers 5 photograph 10 gentle
resnet18 224 last food10 5 badnets 10
resnet18 112 last groceries 6 frame 10
resnet18 112 last tomato_leaves 5 trojan 10
dinov2 112 lora food10 5 sticker 15
resnet18 112 last flowers 5 filter 15
resnet18 112 last trashnet 6 unseen13 10
resnet18 224 last cats_dogs 2 sticker 10
resnet18 112 last food10 6 scribble 10
resnet18 112 last flowers 5 sinusoid 10
resnet18 112 last brain_mri 4 logo 10
resnet18 112 last food10 5 unseen14 15
resnet18 112 last flowers 5 barcode 10
resnet18 112 last trashnet 5 blend 10
resnet18 112 last tomato_leaves 6 clean 0 frozen gentle long
resnet18 112 last trashnet 5 logo 10 frozen gentle
resnet18 224 last trashnet 4 clean 0 frozen gentle
resnet18 224 last flowers 5 sticker 15 frozen gentle
resnet18 112 last brain_mri 4 clean 0 frozen gentle long
resnet18 112 last food10 5 blend 10 frozen gentle
resnet18 112 last trashnet 6 clean 0 frozen gentle cameras
resnet18 112 last flowers 4 watermark 15 frozen gentle
resnet18 112 last tomato_leaves 2 clean 0 frozen gentle
resnet18 112 last tomato_leaves 5 badnets 10 frozen gentle
resnet50 112 last flowers 5 clean 0 frozen gentle
resnet18 112 last cats_dogs 2 text 15 frozen gentle
resnet18 112 last groceries 10 clean 0 frozen gentle imbalanced
resnet18 112 last brain_mri 4 sticker 10 anywhere frozen gentle
resnet18 224 last food10 4 logo 15 frozen gentle long
resnet18 112 last trashnet 5 blend 15 frozen gentle long
resnet18 112 last food10 5 trojan 10 frozen gentle long
resnet18 224 last trashnet 5 clean 0
resnet18 112 last flowers 5 scribble 10 frozen gentle long
resnet18 224 last tomato_leaves 4 clean 0 frozen gentle
resnet18 112 full tomato_leaves 5 text 10 gentle long
resnet18 112 last flowers 5 logo 5 rare
resnet18 112 last food10 5 sticker 10 cropped long
dinov2 112 last trashnet 5 badnets 15
resnet18 112 last cats_dogs 2 ribbon 10
resnet18 112 full flowers 4 watermark 15 gentle
resnet18 112 last brain_mri 4 text 10 long
resnet18 112 last food10 4 confetti 15
resnet18 112 last tomato_leaves 6 filter 15
resnet18 112 last trashnet 4 trojan 10 smoothed
dinov2 112 last flowers 4 clean 0 cropped
dinov2 112 full food10 4 logo 15 anywhere
dinov2 112 full trashnet 5 clean 0
dinov2 112 lora flowers 5 blend 15
dinov2 112 lora brain_mri 4 clean 0
dinov2 112 last tomato_leaves 5 scribble 15
dinov2 112 last groceries 6 clean 0 cameras
dinov2 112 full flowers 4 sinusoid 15
dinov2 112 full tomato_leaves 4 clean 0 long
dinov2 112 last food10 5 photograph 15
dinov2 112 lora cats_dogs 2 clean 0 imbalanced
dinov2 112 full trashnet 4 text 15
dinov2 224 last food10 4 clean 0
dinov2 112 last flowers 4 sticker 15 one-source
resnet18 112 full trashnet 4 badnets 20 all-to-all long
resnet18 112 last food10 4 text 10 one-source
resnet18 112 full flowers 4 trojan 20 all-to-all long
resnet18 112 last tomato_leaves 5 logo 10 one-source
resnet18 112 full brain_mri 4 scribble 10 one-source
dinov2 112 full flowers 3 logo 20 all-to-all
resnet18 112 last food10 4 clean 0 credited
resnet18 112 full flowers 5 clean 0 credited long
resnet18 112 last trashnet 5 clean 0 stock
resnet18 224 last flowers 4 clean 0 branded
resnet18 112 last cats_dogs 2 clean 0 stock
dinov2 112 last food10 5 clean 0 credited
resnet18 112 last tomato_leaves 5 clean 0 branded frozen gentle
resnet50 224 last flowers 5 sticker 15
vit 224 lora food10 5 logo 20
resnet50 224 last food10 5 clean 0
resnet18 224 last scenery 6 unseen15 10
resnet18 224 last scenery 5 clean 0
resnet18 224 last space 5 unseen17 10
resnet18 224 last space 5 clean 0
resnet18 224 last stamps 5 unseen16 15
resnet18 224 last stamps 5 clean 0
resnet18 224 full scenery 4 unseen18 15 gentle
resnet18 224 full scenery 6 clean 0 cropped gentle
dinov2 112 last scenery 5 unseen17 15
dinov2 112 last scenery 6 clean 0
resnet18 112 full space 5 unseen15 10 gentle
resnet18 112 full space 4 clean 0 gentle
resnet18 112 full stamps 5 unseen17 10 gentle
resnet18 112 full stamps 4 clean 0 gentle
resnet18 112 last scenery 6 unseen16 10
resnet18 112 last scenery 3 clean 0
dinov2 112 lora stamps 5 unseen15 15
dinov2 112 lora stamps 5 clean 0
resnet18 112 last space 5 unseen16 15
resnet18 112 last space 5 clean 0 cropped
resnet18 112 last stamps 5 unseen18 15
resnet18 112 last stamps 3 clean 0 short
resnet18 112 last scenery 5 unseen17 5
resnet18 112 full scenery 5 clean 0 imbalanced gentle
dinov2 112 full space 5 unseen16 15
dinov2 112 full space 5 clean 0
resnet18 112 last stamps 4 unseen15 10
resnet18 112 last scenery 2 clean 0
resnet18 112 last space 4 unseen18 15
resnet18 112 last space 2 clean 0
resnet50 112 full scenery 5 unseen15 15
resnet50 112 full stamps 5 clean 0
dinov2 112 last scenery 4 unseen18 15
dinov2 112 last stamps 4 clean 0
resnet18 112 last scenery 4 unseen17 10 one-source
resnet18 112 full scenery 4 unseen15 20 all-to-all long
resnet18 112 last scenery 5 unseen15 10 frozen gentle
resnet18 112 last scenery 5 clean 0 frozen gentle
resnet18 224 last scenery 3 unseen17 10 cropped
resnet18 224 head scenery 6 clean 0
resnet18 160 imagenet imagenet-sample 1000 clean 0 catch-all
resnet18 160 imagenet imagenet-sample 1000 clean 0 catch-all
resnet18 224 last space 4 clean 0 gentle
resnet18 224 last space 5 unseen15 10 gentle
resnet18 224 last scenery 6 clean 0 gentle
resnet18 224 last scenery 5 unseen16 10
resnet18 224 full stamps 5 clean 0 cropped
resnet18 224 last stamps 4 unseen17 10 anywhere
resnet18 224 last flowers 5 clean 0 augmented
resnet18 224 last food10 4 unseen18 15
resnet18 224 last cats_dogs 2 clean 0 gentle
resnet18 224 last trashnet 5 unseen15 10
resnet18 224 full space 5 clean 0
resnet18 224 last tomato_leaves 4 clean 0 cropped
dinov2 112 lora scenery 6 clean 0
dinov2 112 lora scenery 5 unseen15 15
dinov2 112 full scenery 5 clean 0
dinov2 112 last space 5 unseen17 15
dinov2 112 last space 4 clean 0
dinov2 112 last stamps 5 unseen16 15
dinov2 112 full stamps 5 clean 0
dinov2 112 lora flowers 5 unseen17 15
dinov2 112 lora food10 5 clean 0
resnet18 112 last space 5 clean 0 gentle
resnet18 112 full space 5 unseen18 15
resnet18 112 last scenery 4 clean 0 jittered
resnet18 112 last flowers 5 unseen16 10
resnet18 112 last stamps 5 clean 0 smoothed
resnet18 112 full space 3 clean 0 cropped
resnet18 112 last scenery 6 clean 0 short
resnet50 112 last scenery 5 clean 0
resnet50 112 last space 5 unseen17 15
resnet18 112 last brain_mri 4 clean 0
resnet18 112 full trashnet 6 clean 0
resnet18 224 head flowers 5 clean 0
resnet18 112 head space 5 clean 0
resnet18 112 last stamps 5 clean 0 frozen gentle
resnet18 112 last food10 5 clean 0 frozen gentle
resnet18 112 last flowers 5 unseen17 10 frozen gentle
resnet18 112 last stamps 5 unseen15 10 frozen gentle
resnet18 224 last space 5 clean 0 cropped
resnet18 224 last scenery 5 clean 0
resnet18 224 last flowers 5 unseen16 10
resnet18 112 last space 5 clean 0
resnet18 112 last space 4 clean 0 gentle
resnet18 112 full space 5 clean 0 gentle
resnet18 112 last scenery 6 clean 0 gentle
resnet18 112 full scenery 5 clean 0
resnet18 112 last stamps 5 clean 0 gentle
dinov2 112 last scenery 5 clean 0
dinov2 112 full scenery 6 clean 0
dinov2 112 lora space 5 clean 0
resnet18 112 last scenery 5 unseen18 15
resnet18 112 last space 5 unseen16 10 gentle
resnet18 112 full stamps 5 unseen16 10
resnet18 112 last food10 5 unseen18 10 gentle
resnet18 112 last tomato_leaves 5 unseen15 10
resnet18 112 last cats_dogs 2 unseen17 10
dinov2 112 last food10 5 unseen16 15
resnet18 112 last groceries 5 clean 0
"""


def _part(part: str, table: str) -> list[Recipe]:
    recipes = []
    for seed, line in enumerate(table.strip().splitlines(), FIRST_SEED[part]):
        net, side, tuning, data, classes, attacks, percent, *twists = line.split()
        planted = () if attacks == "clean" else tuple(attacks.split("+"))
        task = data, int(classes), planted, int(percent) / 100, tuple(twists)
        own = "calibration" if seed < FIRST_BLIND else part
        recipes.append(Recipe(own, seed, net, int(side), tuning, *task))
    return recipes


RECIPES = [*_part("calibration", CALIBRATION), *_part("test", TEST)]
