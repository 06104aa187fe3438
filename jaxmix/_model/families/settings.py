"""A family's settings: comparing them by value, and copying them out of reach of change.

JAX finds a compiled program by comparing families, and keeps the one that it compiled for. So
it is given only sealed copies, which are equal only if they compute the same thing.
"""

import contextlib
import copy
import functools
import hashlib
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

_SEAL = "_jaxmix_seal"  # the attribute of a sealed copy, named so as to clash with no setting
_RANDOM = np.random.RandomState | np.random.Generator  # SciPy's distributions each hold one


class Configurable:
    """An object that equals another of its class with the same settings."""

    def __eq__(self, other: object) -> bool:
        if self is other or type(self) is not type(other):
            return self is other
        return _survey(self).digest == _survey(other).digest

    def __hash__(self) -> int:
        return hash(type(self))  # settings can change, and a hash must not

    def __repr__(self) -> str:
        usual = _class_settings(type(self))
        shown = [
            f"{name}={value!r}"
            for name, value in own_settings(self).items()
            if name not in usual or _Survey(value).digest != _Survey(usual[name]).digest
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


C = TypeVar("C", bound=Configurable)


class _Derived:
    """An attribute that follows the settings unless it is given a value of its own."""

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self.compute = compute

    def __get__(self, instance: object, owner: type) -> object:
        return self if instance is None else self.compute(instance)


derived: Callable[[Callable[[Any], Any]], Any] = _Derived


def sealed(original: C) -> C:
    """A copy that no later change to `original`, or to its class's settings, can reach."""
    survey = _Survey(original)
    # What `deepcopy` finds in here, it uses as the copy.
    copies: dict[int, Any] = {id(item): item for item in survey.shared}
    copies |= {id(part): object.__new__(type(part)) for part in survey.parts}
    copies |= {id(function): _with_new_cells(function) for function in survey.closures}
    for part in survey.parts:
        for name, value in _settings(part).items():
            with contextlib.suppress(Exception):  # what cannot be copied is shared
                value = copy.deepcopy(value, copies)
            object.__setattr__(copies[id(part)], name, value)
    for function in survey.closures:  # a lambda that reads `self` must read the copy
        for cell in copies[id(function)].__closure__:
            cell.cell_contents = copies.get(id(cell.cell_contents), cell.cell_contents)
    vars(copies[id(original)])[_SEAL] = Seal(type(original))
    return copies[id(original)]


def kept(original: C) -> C:
    """`sealed`, for a copy that stays in the package; a class without settings needs just one."""
    kind: Any = type(original)
    is_bare = kind.__module__.startswith("jaxmix.") and not vars(original)
    return _bare(kind) if is_bare else sealed(original)


@functools.cache
def _bare(kind: type[C]) -> C:
    return sealed(object.__new__(kind))


class Seal:
    """Marks a sealed copy, whose settings are surveyed once. Stored results name this class."""

    def __init__(self, kind: type) -> None:
        self.kind = kind
        self.survey: _Survey | None = None
        _compare_sealed_by_settings(kind)

    def __reduce__(self) -> tuple[object, ...]:
        return Seal, (self.kind,)  # a digest holds addresses, which mean nothing elsewhere


class _Survey:
    """A digest of everything that a value holds, with the parts that a copy must treat apart."""

    def __init__(self, value: object) -> None:
        self.shared: list[object] = []  # not to be copied
        self.parts: list[Configurable] = []
        self.closures: list[types.FunctionType] = []
        self._seen: dict[int, tuple[object, str]] = {}  # holds each item, so that no id is reused
        self.digest = self._digest(value)

    def _digest(self, value: object) -> str:
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if value is None or type(value) in (bool, int, float, complex, str, bytes):
            return ascii(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, f"cycle {len(self._seen)}"
            try:
                text = repr([self._digest(item) for item in self._contents(value)])
            except (TypeError, ValueError, RecursionError):  # only its identity is known
                self.shared.append(value)
                text = f"at {id(value)}"
            self._seen[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()
        return self._seen[id(value)][1]

    def _contents(self, value: Any) -> list[object]:
        """What tells this value from others; a TypeError if nothing but its identity does."""
        kind = type(value)
        if isinstance(value, type | types.ModuleType) or kind is object:
            raise TypeError
        if home := _home(value):
            self.shared.append(value)  # a copy could not be pickled
            if home != "__main__":  # only a script's functions reach a worker as copies
                raise TypeError
        if isinstance(value, jax.Array | _RANDOM):
            self.shared.append(value)
            return ["jax", np.asarray(value)] if isinstance(value, jax.Array) else [kind]
        if isinstance(value, Configurable):
            self.parts.append(value)
            return [kind, *sorted((_derived_settings(value) | _settings(value)).items())]
        if kind is np.ndarray and not value.dtype.hasobject:
            return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()]
        if kind in (list, tuple):
            return [kind, *value]
        if kind in (dict, types.MappingProxyType):
            return [kind, *value.items()]
        if kind in (set, frozenset):
            return [kind, *sorted(map(self._digest, value))]
        if kind is types.FunctionType:  # Dask gives a worker a new copy with every task
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            self.closures += [value] * bool(cells and not home)
            scope = value.__globals__
            read = {name: scope[name] for name in _names(value.__code__) if name in scope}
            return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, read]
        if kind is types.CodeType:
            names = value.co_names, value.co_varnames, value.co_freevars
            return [value.co_code, repr(list(map(type, value.co_consts))), value.co_consts, names]
        if callable(value) and hasattr(value, "__wrapped__") and hasattr(value, "lower"):
            self.shared.append(value)  # a jitted function computes what the plain one does
            return [kind, value.__wrapped__]
        return [kind, *_pickled_parts(value)]


def _survey(value: object) -> _Survey:
    seal = vars(value).get(_SEAL)
    if seal is None:
        return _Survey(value)
    if seal.survey is None:
        seal.survey = _Survey(value)
    return seal.survey


def _settings(value: Configurable) -> dict[str, object]:
    return _class_settings(type(value)) | own_settings(value)


def own_settings(value: Configurable) -> dict[str, object]:
    """An instance's attributes, those in slots too."""
    slots = {
        name: getattr(value, name)
        for name, member in _members(type(value)).items()
        if isinstance(member, types.MemberDescriptorType) and hasattr(value, name)
    }
    return slots | {name: item for name, item in vars(value).items() if name != _SEAL}


def _class_settings(kind: type) -> dict[str, object]:
    """The plain values in the body of a user's class."""
    ours = _members(next(k for k in kind.__mro__ if k.__module__.startswith("jaxmix.")))
    return {
        name: member
        for name, member in _members(kind).items()
        if not (hasattr(member, "__get__") or name in ours and ours[name] is member)
    }


def _derived_settings(value: Configurable) -> dict[str, object]:
    members = _members(type(value)).items()
    return {name: getattr(value, name) for name, member in members if isinstance(member, _Derived)}


def _members(kind: type) -> dict[str, object]:
    """What a class defines or inherits, apart from Python's own bookkeeping."""
    return {
        name: member
        for base in reversed(kind.__mro__[:-1])
        for name, member in vars(base).items()
        if not name.startswith(("__", "_abc_"))
    }


def _home(value: object) -> str | None:
    """The module in which `pickle` would find this function by its name, if there is one."""
    module, name = (getattr(value, key, None) for key in ("__module__", "__name__"))
    if not (callable(value) and isinstance(module, str) and isinstance(name, str)):
        return None
    return module if getattr(sys.modules.get(module), name, None) is value else None


def _names(code: types.CodeType) -> Iterator[str]:
    """The global names that code may read."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _pickled_parts(value: object) -> list[object]:
    """An object's state, as it would give it to `pickle`."""
    try:
        parts = value.__reduce_ex__(4)
    except Exception as error:  # each library refuses in its own way
        raise TypeError from error
    if isinstance(parts, str):  # the name of a constant
        raise TypeError
    return [list(part) if isinstance(part, Iterator) else part for part in parts]


def _with_new_cells(function: types.FunctionType) -> types.FunctionType:
    cells = tuple(types.CellType(cell.cell_contents) for cell in function.__closure__ or ())
    new = types.FunctionType(
        function.__code__, function.__globals__, function.__name__, function.__defaults__, cells
    )
    new.__kwdefaults__ = function.__kwdefaults__
    vars(new).update(vars(function))
    return new


def _compare_sealed_by_settings(kind: Any) -> None:
    """Where a class has an equality of its own, as a dataclass does, exempt its sealed copies.

    That equality may overlook a setting, fail on arrays, or leave the class without a hash.
    """
    own_eq, own_hash = kind.__eq__, kind.__hash__
    usual = own_eq is Configurable.__eq__ and own_hash is Configurable.__hash__
    if usual or hasattr(own_eq, _SEAL) and hasattr(own_hash, _SEAL):
        return

    def equals(self: Any, other: object) -> bool:
        both = _SEAL in vars(self) and _SEAL in getattr(other, "__dict__", ())
        return Configurable.__eq__(self, other) if both else own_eq(self, other)

    def hashed(self: object) -> int:
        return hash(type(self)) if _SEAL in vars(self) or own_hash is None else own_hash(self)

    vars(equals)[_SEAL] = vars(hashed)[_SEAL] = True
    kind.__eq__, kind.__hash__ = equals, hashed
