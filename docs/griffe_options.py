"""Show mkdocstrings the options that `with_keywords` adds to a function at import."""

import inspect

import griffe


class SpellOutOptions(griffe.Extension):
    """Give such a function the parameters and the docstring that `help` shows for it."""

    def on_function_instance(self, *, func: griffe.Function, **_) -> None:
        if not any("with_keywords" in str(decorator.value) for decorator in func.decorators):
            return
        imported = griffe.dynamic_import(func.path)
        func.docstring.value = inspect.getdoc(imported)
        named = [x for x in func.parameters if x.kind is not griffe.ParameterKind.var_keyword]
        options = [
            griffe.Parameter(
                name,
                annotation=inspect.formatannotation(option.annotation).strip("'"),
                kind=griffe.ParameterKind.keyword_only,
                default=repr(option.default),
            )
            for name, option in inspect.signature(imported).parameters.items()
            if name not in func.parameters
        ]
        func.parameters = griffe.Parameters(*named, *options)
