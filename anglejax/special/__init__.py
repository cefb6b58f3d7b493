"""Modified Bessel functions of the first kind, in log space, for real orders from -1/2 up."""

from anglejax.special._bessel import iv_ratio, log_hyp0f1, log_iv
from anglejax.special._inverse import inverse_iv_ratio

__all__ = ["inverse_iv_ratio", "iv_ratio", "log_hyp0f1", "log_iv"]
