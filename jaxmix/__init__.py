"""Resolve mixtures of distributions with JAX."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that the command line can answer --help without importing JAX.
if TYPE_CHECKING:
    from jaxmix import anderson as anderson
    from jaxmix import cohen as cohen
    from jaxmix import datasets as datasets
    from jaxmix import lifetest as lifetest
    from jaxmix import mpsd as mpsd
    from jaxmix._public import *  # noqa: F403
else:
    _MODULES = ("anderson", "cohen", "datasets", "lifetest", "mpsd")

    def __getattr__(name: str) -> Any:
        if name in (*_MODULES, "sklearn"):
            return importlib.import_module(f"jaxmix.{name}")
        if name == "__all__" or not name.startswith("_"):
            public = importlib.import_module("jaxmix._public")
            globals().update({key: getattr(public, key) for key in public.__all__})
            globals()["__all__"] = [*public.__all__, *_MODULES]
        if name not in globals():
            raise AttributeError(f"module 'jaxmix' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
