"""Prints the types and signatures in rustdoc's JSON much as Rust writes them."""

from collections.abc import Callable
from typing import Any

# A value of rustdoc's format, which has no schema for Python.
Json = Any


def tagged(value: Json) -> tuple[str, Json]:
    return (value, None) if isinstance(value, str) else next(iter(value.items()))


class Printer:
    def __init__(self, name_of: Callable[[int], str]) -> None:
        self.name_of = name_of

    def type(self, type: Json) -> str:
        match tagged(type):
            case "generic" | "primitive", name:
                return str(name)
            case "resolved_path", path:
                return self.path(path)
            case "tuple", types:
                return f"({self.types(types)})"
            case "slice", element:
                return f"[{self.type(element)}]"
            case "array", array:
                return f"[{self.type(array['type'])}; {array['len']}]"
            case "borrowed_ref", to:
                lifetime = f"{to['lifetime']} " if to["lifetime"] else ""
                return f"&{lifetime}{'mut ' * to['is_mutable']}{self.type(to['type'])}"
            case "raw_pointer", to:
                return f"*{'mut' if to['is_mutable'] else 'const'} {self.type(to['type'])}"
            case "impl_trait", bounds:
                return f"impl {self.bounds(bounds)}"
            case "dyn_trait", dyn:
                traits = sorted(self.path(it["trait"]) for it in dyn["traits"])
                return f"dyn {' + '.join(filter(None, [*traits, dyn['lifetime']]))}"
            case "function_pointer", pointer:
                return f"fn{self.call(pointer['sig'])}"
            case "qualified_path", it:
                trait = f" as {self.path(it['trait'])}" if it["trait"] else ""
                return f"<{self.type(it['self_type'])}{trait}>::{it['name']}"
        raise NotImplementedError(type)

    def types(self, types: Json) -> str:
        return ", ".join(map(self.type, types))

    def path(self, path: Json) -> str:
        name = self.name_of(path["id"])
        match tagged(path["args"] or "none"):
            case "parenthesized", call:
                return f"{name}({self.types(call['inputs'])}){self.returns(call['output'])}"
            case "angle_bracketed", it if it["args"] or it["constraints"]:
                parts = [*map(self.argument, it["args"]), *map(self.constraint, it["constraints"])]
                return f"{name}<{', '.join(parts)}>"
        return name

    def argument(self, argument: Json) -> str:
        match tagged(argument):
            case "type", type:
                return self.type(type)
            case "lifetime", name:
                return str(name)
            case "const" | "constant", constant:
                return str(constant["expr"])
        raise NotImplementedError(argument)

    def constraint(self, constraint: Json) -> str:
        kind, value = tagged(constraint["binding"])
        if kind == "equality":
            return f"{constraint['name']} = {self.argument(value)}"
        return self.bounded(constraint["name"], value)

    def bound(self, bound: Json) -> str:
        match tagged(bound):
            case "trait_bound", it:
                return ("?" if it["modifier"] == "maybe" else "") + self.path(it["trait"])
            case "outlives", lifetime:
                return str(lifetime)
            case "use", captured:
                return f"use<{', '.join(tagged(it)[1] for it in captured)}>"
        raise NotImplementedError(bound)

    def bounds(self, bounds: Json) -> str:
        return " + ".join(sorted(map(self.bound, bounds)))

    def bounded(self, name: str, bounds: Json) -> str:
        return f"{name}: {self.bounds(bounds)}" if bounds else name

    def generics(self, generics: Json) -> str:
        """The parameters and then their bounds, the same whether inline or after `where`."""
        names, bounds = [], set()
        for parameter in generics["params"]:
            name, (kind, it) = parameter["name"], tagged(parameter["kind"])
            if kind == "lifetime":
                bounds |= {f"{name}: {other}" for other in it["outlives"]}
            elif kind == "const":
                name = f"const {name}: {self.type(it['type'])}"
            elif it["is_synthetic"]:
                continue
            else:
                bounds |= {self.bounded(name, [bound]) for bound in it["bounds"]}
                name += f" = {self.type(it['default'])}" if it["default"] else ""
            names.append(name)
        for predicate in generics["where_predicates"]:
            match tagged(predicate):
                case "bound_predicate", it:
                    name = self.type(it["type"])
                    bounds |= {self.bounded(name, [bound]) for bound in it["bounds"]}
                case "lifetime_predicate", it:
                    bounds |= {f"{it['lifetime']}: {other}" for other in it["outlives"]}
                case _:
                    raise NotImplementedError(predicate)
        where = f" where {', '.join(sorted(bounds))}" if bounds else ""
        return f"<{', '.join(names)}{where}>" if names or bounds else ""

    def returns(self, type: Json) -> str:
        return f" -> {self.type(type)}" if type else ""

    def call(self, signature: Json) -> str:
        inputs = [
            "self: " * (name == "self") + self.type(type) for name, type in signature["inputs"]
        ]
        return f"({', '.join(inputs)}){self.returns(signature['output'])}"

    def function(self, function: Json) -> str:
        header = function["header"]
        words = "async " * header["is_async"] + "unsafe " * header["is_unsafe"]
        return f"{words}fn{self.generics(function['generics'])}{self.call(function['sig'])}"
