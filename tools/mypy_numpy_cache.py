"""A mypy plugin that infers each array argument of a numpy call once.

mypy infers a call's arguments again for every overload that it tries. numpy's stubs have about 60
overloads for indexing and for each operator, so `a[b[c[0]]]` takes 60³ inferences. An array
expression has the same type for every overload, so this plugin infers it before the overloads are
tried. The call is still checked against numpy's unmodified stubs.
"""

from collections.abc import Callable
from itertools import chain
from typing import override

from mypy.checker import TypeChecker
from mypy.nodes import Expression, ListExpr, NameExpr, StarExpr, TupleExpr
from mypy.options import Options
from mypy.plugin import FunctionSigContext, MethodSigContext, Plugin
from mypy.types import AnyType, FunctionLike, Instance, Type, UnionType, get_proper_type

type SignatureHook = Callable[[FunctionSigContext | MethodSigContext], FunctionLike]


class NumpyArgumentCache(Plugin):
    """Fills `type_overrides`, the table that mypy consults before it infers an expression."""

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        # For each argument: the version of mypy's narrowing state, and the type if it is cached.
        self._entries: dict[Expression, tuple[int, Type | None]] = {}

    @override
    def get_function_signature_hook(self, fullname: str) -> SignatureHook | None:
        return self._cache_arguments if fullname.startswith("numpy.") else None

    @override
    def get_method_signature_hook(self, fullname: str) -> SignatureHook | None:
        return self.get_function_signature_hook(fullname)

    def _cache_arguments(self, context: FunctionSigContext | MethodSigContext) -> FunctionLike:
        checker = context.api
        assert isinstance(checker, TypeChecker)
        # mypy's own expression cache is disabled in the same two states.
        if not (checker.expr_checker.in_lambda_expr or checker.current_node_deferred):
            for argument in chain.from_iterable(context.args):
                self._cache_type(argument, checker)
        return context.default_signature

    def _cache_type(self, argument: Expression, checker: TypeChecker) -> None:
        if isinstance(argument, NameExpr):
            return
        if isinstance(argument, StarExpr):
            self._cache_type(argument.expr, checker)
            return
        if isinstance(argument, ListExpr | TupleExpr):
            for item in argument.items:
                self._cache_type(item, checker)
        overrides = checker.expr_checker.type_overrides
        version, cached_type = self._entries.get(argument, (-1, None))
        if version != checker.binder.version:
            overrides.pop(argument, None)
            with checker.msg.filter_errors() as watcher:
                inferred_type = checker.expr_checker.accept(argument)
            # An argument with an error is not cached, so that mypy infers it again and reports it.
            is_cacheable = is_array_type(inferred_type) and not watcher.has_new_errors()
            cached_type = inferred_type if is_cacheable else None
            self._entries[argument] = checker.binder.version, cached_type
        if cached_type is not None:
            overrides[argument] = cached_type


def is_array_type(type_: Type) -> bool:
    """Return whether this is a numpy type, a slice, Any, or a list or union of those."""
    match get_proper_type(type_):
        case UnionType(items=items):
            return all(map(is_array_type, items))
        case Instance(type=info, args=arguments) if info.fullname == "builtins.list":
            return is_array_type(arguments[0])
        case Instance(type=info):
            return info.fullname.startswith("numpy.") or info.fullname == "builtins.slice"
        case other:
            return isinstance(other, AnyType)


def plugin(version: str) -> type[Plugin]:
    """Return the plugin's class. This is the entry point that mypy calls."""
    return NumpyArgumentCache
