"""By how much each class trails each rival on its worst image."""

import numpy as np

LEADING = 8
BLOCK = 256


class Margins:
    """m[k, j] = max over images of (logit j - logit k).

    The whole table costs classes x classes x images, and few entries matter. So each entry has a
    cheap upper bound, and is only worked out where that bound might be violated.
    """

    def __init__(self, weight: np.ndarray, bias: np.ndarray, features: np.ndarray) -> None:
        count = len(features)
        self._logits = logits = np.empty((len(weight), count))
        for start in range(0, count, BLOCK):
            block = weight @ features[start : start + BLOCK].astype(np.float64).T + bias[:, None]
            # Margins ignore a shift common to all of an image's logits; the bounds gain from it.
            logits[:, start : start + BLOCK] = block - block.mean(0)
        rest = max(count - LEADING, 0)
        self._leading = np.empty((count - rest, len(weight)), dtype=np.intp)
        for start in range(0, len(weight), BLOCK):
            order = logits[start : start + BLOCK].argpartition(rest, axis=1)
            self._leading[:, start : start + BLOCK] = order[:, rest:].T
        self._leading_logits = np.take_along_axis(logits.T, self._leading, axis=0)
        self._ceiling = self._leading_logits.min(0) if rest else np.full(len(weight), -np.inf)
        self.scale = float(max(logits.max(), -logits.min()))

    def upper(self, target: int) -> np.ndarray:
        """Exact on the images where a rival scores highest; on the others it scores no higher."""
        own = self._logits[target]
        leading = (self._leading_logits - own[self._leading]).max(0)
        return np.maximum(leading, self._ceiling - own.min())

    def exact(self, target: int, rivals: np.ndarray) -> np.ndarray:
        own = self._logits[target]
        margins = np.empty(len(rivals))
        for start in range(0, len(rivals), 16):
            gaps = self._logits[rivals[start : start + 16]]
            gaps -= own
            margins[start : start + 16] = gaps.max(1)
        return margins
