"""A dict and an array that refuse to be edited, and say what to do."""

from typing import Any, NoReturn

import numpy as np

from pulsons.core.errors import InputError


class FrozenError(InputError, TypeError, AttributeError):
    """Each base is what Python raises for one kind of edit."""


def refuse_edit(*_: object, **__: object) -> NoReturn:
    raise FrozenError(
        "a model cannot be edited in place; make a changed copy, as in model.replace(parameters={'beta': 3})."
    )


class FrozenDict(dict):
    __setitem__ = __delitem__ = __ior__ = refuse_edit
    clear = pop = popitem = setdefault = update = refuse_edit

    def __reduce__(self) -> tuple:
        return dict, (dict(self),)  # a copy is the user's own


class FrozenArray(np.ndarray):
    """Copies, and the results of arithmetic, can be edited."""

    def __setitem__(self, index: Any, value: Any) -> None:
        if not self.flags.writeable:
            refuse_edit()
        super().__setitem__(index, value)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(not each.flags.writeable for each in options.get("out", ())):
            refuse_edit()
        if "out" in options:
            options["out"] = tuple(map(np.asarray, options["out"]))
        plain = (np.asarray(each) if isinstance(each, FrozenArray) else each for each in inputs)
        return getattr(ufunc, method)(*plain, **options)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def frozen(array: np.ndarray) -> np.ndarray:
    view = array.view(FrozenArray)
    view.flags.writeable = False
    return view
