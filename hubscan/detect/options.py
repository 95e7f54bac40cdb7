"""What a caller can choose about a scan. Nothing here needs torch."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from hubscan.errors import UsageError

Method = Literal["auto", "latent"]
Effort = Literal["quick", "standard", "thorough"]
Solver = Literal["active-set", "cvxpy"]


@dataclass(frozen=True)
class Options:
    """`alpha` is the latent method's threshold on z. None picks it by the number of classes."""

    method: Method = "auto"
    effort: Effort = "standard"
    alpha: float | None = None
    seed: int = 0
    solver: Solver = "active-set"

    def __post_init__(self) -> None:
        for name, kind in (("method", Method), ("effort", Effort), ("solver", Solver)):
            if (value := getattr(self, name)) not in get_args(kind):
                raise UsageError(f"{name} is {value!r}. Use one of {', '.join(get_args(kind))}.")
        alpha = self.alpha
        if alpha is not None and not (isinstance(alpha, int | float) and -math.inf < alpha < 0):
            raise UsageError(f"alpha is {alpha!r}. It bounds a z-score: give a negative number.")
        if not (isinstance(self.seed, int) and 0 <= self.seed < 2**63):
            raise UsageError(f"seed is {self.seed!r}. Give a whole number from 0 to 2**63 - 1.")
