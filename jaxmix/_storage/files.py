"""A fit in a file: a zip archive of one JSON manifest and NumPy's .npy arrays."""

import functools
import json
import os
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmix._engine.route import host
from jaxmix._methods.custom.program import LogProb, Source
from jaxmix._model.constraints import constrain
from jaxmix._model.disk import replacing
from jaxmix._model.distribution import curve_terms
from jaxmix._model.families.base import Family, check_member
from jaxmix._model.families.settings import sealed
from jaxmix._model.vectors import MultivariateNormal
from jaxmix._storage import content

_MANIFEST = "fit.json"
_PICKLE = b"\x80"  # how every binary pickle starts
# What the readers of zip, JSON and our own content raise on bytes that are not what they expect.
_DAMAGE = zipfile.BadZipFile, zlib.error, json.JSONDecodeError, UnicodeError, EOFError, OSError
_NONSENSE = LookupError, TypeError, RuntimeError


def save(fit: Any, path: str | os.PathLike[str]) -> None:
    """Write a fit whole, or leave whatever was at `path` as it was."""
    manifest, arrays = content.write(fit, _describe)
    with replacing(os.path.expanduser(path)) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_MANIFEST, json.dumps(manifest), zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(
    path: str | os.PathLike[str],
    *,
    family: Family | Sequence[Family] | None = None,
    log_prob: LogProb | None = None,
) -> Any:
    """Open a fit, or a batch, that `Fit.save` wrote. No code in the file is run.

    Args:
        path: The file.
        family: The fit's family, if it is your own or a `PowerSeries`, since a file holds no
            code; or its list of families. It is checked against a few stored log densities.
        log_prob: The function of a fit by `maximize`, which profiles, the bootstrap and the
            sandwich need. It is checked against the stored log-likelihood.

    Example:
        >>> jm.fit(jm.Poisson(), [1, 2, 6], 1).save("counts.jaxmix")
        >>> jm.load("counts.jaxmix").params["rate"].round(2)
        array([3.])
    """
    given = family if isinstance(family, list | tuple) else [] if family is None else [family]
    families: list[Any] = [
        m if isinstance(m, MultivariateNormal) else sealed(check_member(m)) for m in given
    ]
    with open(os.path.expanduser(path), "rb") as file:
        if file.read(1) == _PICKLE:
            raise ValueError(f"{path} is a pickle; if you trust it, open it with pickle.load")
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = json.loads(archive.read(_MANIFEST))
                content.check_format(manifest["format"])
                arrays = {
                    name.removesuffix(".npy"): _read_array(archive, name)
                    for name in archive.namelist()
                    if name != _MANIFEST
                }
            fit = content.read(manifest, arrays, functools.partial(_supply, families))
        except (*_DAMAGE, *_NONSENSE) as error:
            raise ValueError(f"{path} is damaged, or is not a fit that jaxmix saved") from error
    stored = getattr(fit._estimator, "family", None)
    if not set(families) <= {stored, *getattr(stored, "members", ())}:
        raise ValueError(f"{path} is not a fit of {family!r}; leave out family=")
    if log_prob is not None and not hasattr(fit, "with_log_prob"):
        raise ValueError(f"{path} is not a fit by maximize; leave out log_prob=")
    return fit if log_prob is None else fit.with_log_prob(log_prob)


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        try:
            array = np.lib.format.read_array(member, allow_pickle=False)
        except ValueError as error:
            raise zipfile.BadZipFile(name) from error
        if member.read(1):  # reading to the end also tests the checksum
            raise zipfile.BadZipFile(name)
    return array


def _describe(value: object) -> dict[str, object]:
    if isinstance(value, Source):
        return {"log_prob": True}
    if not isinstance(value, Family):
        raise ValueError(
            f"a file cannot hold {value!r}, of type {type(value).__name__}; give categories as "
            "text or numbers and data as dicts with named keys, or store this fit with pickle"
        )
    return {"family": repr(value), "parameters": list(value.constraints), "probe": _probe(value)}


def _supply(families: list[Family], node: dict[str, Any]) -> Family | Source:
    if "log_prob" in node:
        return Source(None)
    if not families:
        raise ValueError(
            f"this is a fit of your own family, {node['family']}, and a file holds no code; "
            "pass that family again, as in jaxmix.load(path, family=...)"
        )
    stored = np.array(node["probe"], float)
    for family in families:
        if list(family.constraints) == node["parameters"] and np.allclose(
            np.array(_probe(family), float), stored, 1e-8, equal_nan=True
        ):
            return family
    given = ", ".join(map(repr, families))
    raise ValueError(f"{given} is not the family that was fitted, {node['family']}")


def _probe(family: Family) -> list[float | None]:
    """Log densities at a few arbitrary parameters and values, which tell families apart."""
    steps = np.array([-1.3, -0.4, 0.6, 2.1])
    x = (
        family.support[0] + np.arange(4.0) ** 2
        if family.discrete
        else constrain(steps, family.support)
    )
    params = {
        name: constrain(steps / (2 + i), b)
        for i, (name, b) in enumerate(family.constraints.items())
    }
    with host():
        values = curve_terms(family, {"weight": steps, **params}, "at", x, 0, 0).value.ravel()
    return [float(value) if np.isfinite(value) else None for value in values]
