"""Finding judges by their labels."""

from typing import Any

import numpy as np
import pandas as pd


def judge_positions(labels: Any, known: Any) -> np.ndarray:
    """Where each label is among the distinct `known`, or -1. As in `Rankings.concat`, 1 also matches the text "1"."""
    labels, known = (pd.Index(own, tupleize_cols=False) for own in (labels, known))
    positions = known.get_indexer(labels)
    if (is_absent := positions < 0).any():
        by_text = {str(label): number for number, label in enumerate(known)}
        positions[is_absent] = [by_text.get(str(label), -1) for label in labels[is_absent]]
    return positions
