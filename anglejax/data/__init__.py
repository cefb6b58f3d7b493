"""Rankings, their validation and the file readers. NumPy and pandas only."""

from anglejax.data._errors import AngleWarning, InputError
from anglejax.data._files._read import read
from anglejax.data._rankings import Rankings
from anglejax.data._stream import RankStream

__all__ = ["AngleWarning", "InputError", "RankStream", "Rankings", "read"]
