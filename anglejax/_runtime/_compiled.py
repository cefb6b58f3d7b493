"""Compiling with JAX: a bound on the package's own compiled code, the precision, and the cache on disk."""

import functools
import os
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from anglejax._runtime._devices import outside_any_mesh, with_automatic_sharding

# Linux allows a process 65,530 memory maps, and aborts it beyond that. A compiled program holds from a few to a few
# thousand. The package's programs are all released once they hold a quarter of the allowance.
MOST_MAPS = 16_000
# They are also released after this many traces, of which a program needs from one to a dozen. That bounds the memory
# where maps cannot be counted, or where the programs run on an accelerator.
MOST_TRACES = 96


def count_maps() -> int:
    """The process's memory maps, or 0 where the system does not list them."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


class _Programs:
    """The package's jitted functions. JAX frees a function's programs when nothing refers to it any more."""

    def __init__(self) -> None:
        self.jitted: dict[Any, Any] = {}
        self.n_traces = self.n_maps = self.depth = 0
        # Set by a trace, so that only the calls that compile pay for counting the maps.
        self.maps_before: int | None = None

    def call(self, function: Callable[..., Any], options: dict[str, Any], arguments: tuple, keywords: dict) -> Any:
        import jax

        if (self.n_traces > MOST_TRACES or self.n_maps > MOST_MAPS) and not self.depth:
            self.jitted, self.n_traces, self.n_maps = {}, 0, 0
        if (jitted := self.jitted.get(function)) is None:
            jitted = self.jitted[function] = jax.jit(self._counted(function), **options)
        try:
            return jitted(*arguments, **keywords)
        finally:
            if (before := self.maps_before) is not None and not self.depth:
                self.n_maps, self.maps_before = self.n_maps + max(count_maps() - before, 0), None

    def _counted(self, function: Callable[..., Any]) -> Callable[..., Any]:
        import jax

        @functools.wraps(function)
        def traced(*arguments: Any, **keywords: Any) -> Any:
            if not self.depth:
                self.maps_before = count_maps()
            self.n_traces += 1
            self.depth += 1
            try:
                # Accelerators multiply float32 at reduced precision unless told otherwise.
                with jax.default_matmul_precision("highest"), _usual_promotion():
                    return with_automatic_sharding(function, arguments, keywords)
            finally:
                self.depth -= 1

        return traced


_PROGRAMS = _Programs()


def compiled(function: Any = None, /, **options: Any) -> Any:
    """`jax.jit`, as a decorator, with programs that are released when there are too many.

    The user's own compiled functions are never touched. `options` go to `jax.jit`.
    """
    if function is None:
        return functools.partial(compiled, **options)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return _PROGRAMS.call(function, options, arguments, keywords)

    return call


@contextmanager
def _usual_promotion() -> Iterator[None]:
    import jax

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def default_device() -> Any:
    """The device on which JAX runs what is not placed elsewhere."""
    import jax

    chosen = jax.config.values["jax_default_device"]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def has_accelerator() -> bool:
    """Whether JAX's default device is not a CPU. That takes a plugin, so without one JAX need not be imported."""
    if "jax" not in sys.modules and not any(map(find_spec, ("jax_plugins", "libtpu"))):
        return False
    return default_device().platform != "cpu"


def device_dtype(dtype: str | None) -> str:
    """The precision to compute in on JAX's default device: the one asked for, or float64 if the device has it."""
    import jax

    return dtype or ("float32" if jax.default_backend().lower() in ("tpu", "metal") else "float64")


@contextmanager
def precision(dtype: str | None = None) -> Iterator[str]:
    """Let JAX compute in `dtype`, under its usual rules and no mesh, and leave the user's settings as they were."""
    import jax

    name = device_dtype(dtype)
    with jax.enable_x64(name == "float64"), _usual_promotion(), outside_any_mesh():
        yield name


def _is_open_to_others(path: Path) -> bool:
    status = path.stat()
    return os.name == "posix" and (status.st_uid != os.getuid() or bool(status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)))


def cache_compiled_code(folder: str | os.PathLike | None = None) -> Path:
    """Keep the programs that JAX compiles on disk, so that later processes need not compile them again.

    The default method, maximum likelihood, mixtures and regression compile nothing. This call speeds up the second run
    of the other methods, of the pure functions and of NumPyro models. It changes JAX's own setting, so it also covers
    your own compiled functions. Call it before anything compiles.

    Args:
        folder: Where to keep the programs. JAX runs what it finds there, so nobody else should be able to write to it.
            The default is a private folder in your cache directory.

    Returns:
        The folder.

    Raises:
        OSError: If the folder cannot be made, or the default one is open to other users.

    Examples:
        >>> import anglejax as aj
        >>> folder = aj.cache_compiled_code()  # doctest: +SKIP
    """
    import jax

    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "anglejax" / "compiled"
    path = Path(os.path.expanduser(default if folder is None else folder))
    if folder is None and not path.is_absolute():
        raise OSError("There is no home folder to keep compiled code in. Name a folder.")
    path.mkdir(mode=stat.S_IRWXU, parents=True, exist_ok=True)
    if folder is None and _is_open_to_others(path):
        raise PermissionError(f"Other users have access to {path}, so code is not kept there. Remove that folder.")
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return path
