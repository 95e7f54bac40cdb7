"""Gives transformers 4 the callback event `on_push_begin`. Without it, no push could be stopped."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from transformers import TrainerCallback
from transformers.trainer_utils import HubStrategy

PARTS = ("model", "processing_class", "train_dataloader", "eval_dataloader")


def provide_for(listener: type) -> None:
    """Only callbacks of the class `listener` get the event. Other trainers work as before."""
    if hasattr(TrainerCallback, "on_push_begin"):
        return
    from transformers import Trainer

    def announced(push: Callable, pushes: Callable[[Any], bool]) -> Callable:
        @wraps(push)
        def wrapper(trainer: Any, *arguments: Any, **options: Any) -> Any:
            parts = {name: getattr(trainer.callback_handler, name) for name in PARTS}
            callbacks: list[Any] = trainer.callback_handler.callbacks if pushes(trainer) else []
            for callback in filter(lambda found: isinstance(found, listener), callbacks):
                callback.on_push_begin(trainer.args, trainer.state, trainer.control, **parts)
            return push(trainer, *arguments, **options)

        return wrapper

    Trainer.push_to_hub = announced(Trainer.push_to_hub, lambda _: True)
    Trainer._push_from_checkpoint = announced(
        Trainer._push_from_checkpoint, lambda trainer: trainer.args.hub_strategy != HubStrategy.END
    )
