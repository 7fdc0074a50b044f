import numpy as np

from torch_nemo.training.readers.tables.column_text import WIDEST, ColumnText


def column_of(texts):
    lengths = np.array([len(text.encode()) for text in texts])
    return ColumnText("".join(texts).encode() + bytes(WIDEST), lengths.cumsum() - lengths, lengths)
