"""The model as pure JAX functions. Ranks start at 1, and NaN is a blank."""

from anglejax.core._completion import complete
from anglejax.core._density import log_partition, log_prob
from anglejax.core._sampling import sample
from anglejax.core._scale import standardize
from anglejax.core._vmf import sample_vmf, vmf_log_prob

__all__ = ["complete", "log_partition", "log_prob", "sample", "sample_vmf", "standardize", "vmf_log_prob"]
