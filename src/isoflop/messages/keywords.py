"""What a public function says to a keyword that it does not take."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import ParamSpec, TypeVar, get_args

from isoflop.messages.errors import did_you_mean

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def keywords(function: Callable[..., object]) -> list[str]:
    """Its own, and those of the `TypedDict` that its `**options` unpack."""
    names = []
    for name, parameter in signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            names += [key for own in get_args(parameter.annotation) for key in own.__annotations__]
        elif name != "self":
            names.append(name)
    return names


def checked(function: Callable[Arguments, Result], *passed_on: str) -> Callable[Arguments, Result]:
    """The function, naming the nearest of all its keywords for one that is misspelt."""
    known = dict.fromkeys([*keywords(function), *passed_on])

    @wraps(function)
    def call(*args: Arguments.args, **given: Arguments.kwargs) -> Result:
        for name in given:
            if name not in known:
                raise TypeError(
                    f"Unknown option '{name}' for {function.__qualname__}(). "
                    f"{did_you_mean(name, known)}"
                )
        return function(*args, **given)

    return call


def checked_with(
    *passed_on: str,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """For a function that passes further keywords on."""
    return lambda function: checked(function, *passed_on)
