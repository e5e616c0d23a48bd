"""Putting a `Constraint` around every call in which an optimiser may move its weights."""

import contextlib
import functools
import types
from collections.abc import Callable
from typing import Any

from ...backends._torch.private import step_runs_hooks
from ...backends._torch.transforms import uncompiled
from . import _decay
from ._constraint import Constraint
from ._optimisers import family, is_pytorchs, own_methods

Arguments = tuple[tuple[Any, ...], dict[str, Any]]
Closure = Callable[..., Any]


class Calls:
    """Begins the constraint as the outermost call starts, and finishes it as that call returns.

    Hooks do that for PyTorch's own `step`. Any other may run them twice, too early or never, so it
    is wrapped, as are all further methods. Where hooks do enclose a wrapped `step`, they still do
    the work, so that the user's later hooks see frames.
    """

    def __init__(self, optimizer: Any) -> None:
        self.constraint = Constraint(optimizer)
        self.evaluate = uncompiled(self.constraint.evaluate)
        self.cancel_decay = uncompiled(_decay.cancel)
        #: Whether a wrapped method is running, and whether it leaves the work to its hooks.
        self.wrapped = self.deferred = False
        #: How many steps with hooks are running inside it.
        self.depth = 0
        #: Outside wrapped methods, the id of the optimiser whose hook began the constraint.
        self.owner: int | None = None
        self.hooked = False
        for member in family(optimizer):
            top, cancels = member is optimizer, _decay.is_coupled(member)
            with contextlib.suppress(AttributeError):  # it skipped Optimizer.__init__
                member.register_step_post_hook(uncompiled(self._after))
                member.register_step_pre_hook(
                    uncompiled(functools.partial(self._before, top, cancels))
                )
                self.hooked |= top and step_runs_hooks(optimizer)
        names = own_methods(optimizer)
        if names or not (self.hooked and is_pytorchs(optimizer)):
            for name in ("step", *names):
                setattr(optimizer, name, self._wrap(optimizer, name))

    def __reduce__(self) -> Any:
        return type(None), ()  # a copy of the optimiser has other weights

    def _wrap(self, optimizer: Any, name: str) -> Any:
        original = getattr(type(optimizer), name)
        patched = vars(optimizer).get(name)  # as by a scheduler
        enter, leave = uncompiled(self._enter), uncompiled(self._leave)

        def method(this: Any, /, *args: Any, **kwargs: Any) -> Any:
            ours = this is optimizer
            call = patched if ours and patched else getattr(type(this), name).__get__(this)
            # A `step` that was fetched before `constrain` is not wrapped, but may call this.
            if not ours or self.wrapped or (name != "step" and self.owner):
                return call(*args, **kwargs)
            try:
                args, kwargs = enter(name, args, kwargs)
                return call(*args, **kwargs)
            finally:
                leave()

        vars(method).update(getattr(patched, "__dict__", {}))
        # A scheduler asks for the `__func__` of a bound method.
        return types.MethodType(functools.update_wrapper(method, original), optimizer)

    def _enter(self, name: str, args: Any, kwargs: Any) -> Arguments:
        self.wrapped, self.deferred = True, name == "step" and self.hooked
        if name != "step":
            self.constraint.begin(stepping=False)
            self.constraint.project_gradients()
            self.constraint.project_in_backward()
            return args, _with_closure(self._on_manifold, (), kwargs)[1]
        return (args, kwargs) if self.deferred else self._begin_step(args, kwargs)

    def _leave(self) -> None:
        self.wrapped, self.depth, self.owner = False, 0, None
        self.constraint.finish()

    def _begin_step(self, args: Any, kwargs: Any) -> Arguments:
        self.constraint.begin(stepping=True)
        self.constraint.project_gradients()  # some use them before they call a closure
        return _with_closure(self._on_manifold, args, kwargs) if args or kwargs else (args, kwargs)

    def _on_manifold(self, closure: Closure) -> Closure:
        return lambda *args, **kwargs: self.evaluate(functools.partial(closure, *args, **kwargs))

    def _before(self, top: bool, cancels: bool, optimizer: Any, args: Any, kwargs: Any) -> Any:
        if self.wrapped:
            outermost, self.depth = self.deferred and not self.depth, self.depth + 1
        elif outermost := top or self.owner in (None, id(optimizer)):
            self.owner = id(optimizer)
        args = args[1:]  # the first is the optimiser
        if outermost:
            args, kwargs = self._begin_step(args, kwargs)
        else:  # a wrapper may have made new gradients
            self.constraint.project_gradients()
        if cancels and (any(args) or kwargs.get("closure")):
            args, kwargs = _with_closure(
                functools.partial(self._cancelling, optimizer), args, kwargs
            )
        elif cancels:
            _decay.cancel(optimizer, self.constraint.ids)
        return (optimizer, *args), kwargs

    def _cancelling(self, optimizer: Any, closure: Closure) -> Closure:
        return lambda: (closure(), self.cancel_decay(optimizer, self.constraint.ids))[0]

    def _after(self, optimizer: Any, args: Any, kwargs: Any) -> None:
        if self.wrapped:
            self.depth -= 1
            if self.deferred and not self.depth:
                self.constraint.finish()
        elif self.owner == id(optimizer):
            self.owner = None
            self.constraint.finish()


def _with_closure(change: Callable[[Closure], Closure], args: Any, kwargs: Any) -> Arguments:
    """The arguments of a `step`, with their closure changed if they hold one."""
    if callable(closure := kwargs.get("closure")):
        return args, {**kwargs, "closure": change(closure)}
    if args and callable(args[0]):
        return (change(args[0]), *args[1:]), kwargs
    return args, kwargs
