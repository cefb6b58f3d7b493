"""Rankings, their validation and the file readers. NumPy and pandas only."""

from anglejax.data._errors import AngleWarning, InputError
from anglejax.data._files._read import read
from anglejax.data._rankings import Rankings

__all__ = ["AngleWarning", "InputError", "Rankings", "read"]
