"""Turns rustdoc's JSON into lines of the form `PATH fact`, with every item under a public path."""

from collections.abc import Iterator, Set
from functools import partial

from signature import Json, Printer, tagged

# An item's kind, and the path of its definition.
Key = tuple[str, tuple[str, ...]]

FORMAT = 57
STABLE_AUTO_TRAITS = {"Send", "Sync", "Unpin", "UnwindSafe", "RefUnwindSafe"}
# No program can call these or name them in a bound to any purpose.
IGNORED_TRAITS = {"Drop", "StructuralPartialEq"}


def kind_of(item: Json) -> tuple[str, Json]:
    return tagged(item["inner"])


def subject(fact: str) -> str:
    return fact.split(" ", 1)[0]


def compare(released: set[str], crates: list[Json]) -> tuple[set[str], set[str]]:
    """The `released` facts that `crates` have lost, and those that they have added."""
    names = {subject(fact) for fact in released if " = use " not in fact}
    today = Api(crates, preferred=names).facts()
    return released - today, today - released


class Api:
    """The public items of some crates."""

    def __init__(self, crates: list[Json], preferred: Set[str] = frozenset()) -> None:
        """An item with several public paths goes by one in `preferred`, or else the shortest."""
        self.items: dict[Key, tuple[Json, Json]] = {}
        self.paths: dict[Key, set[str]] = {}
        self.foreign: dict[str, Key] = {}
        for crate in crates:
            if crate["format_version"] != FORMAT:
                found = crate["format_version"]
                print(f"warning: rustdoc wrote format {found}, and this script knows {FORMAT}")
            for item in crate["index"].values():
                if item["crate_id"] == 0 and str(item["id"]) in crate["paths"]:
                    self.items[self.key(crate, item["id"])] = (crate, item)
        for crate in crates:
            root = crate["index"][str(crate["root"])]
            self.export(self.key(crate, root["id"]), root["name"].removeprefix("packmule_"))
        self.names: dict[Key, str] = {}
        for key, paths in self.paths.items():
            home = key[1][0].removeprefix("packmule_")
            ranks = ((it not in preferred, not it.startswith(home), len(it), it) for it in paths)
            self.names[key] = min(ranks)[-1]

    @staticmethod
    def key(crate: Json, id: int) -> Key:
        summary = crate["paths"][str(id)]
        return summary["kind"], tuple(summary["path"])

    def export(self, key: Key, path: str) -> None:
        if key not in self.items:
            self.foreign[path] = key
            return
        self.paths.setdefault(key, set()).add(path)
        if key[0] == "module":
            self.export_children(*self.items[key], path)

    def export_children(self, crate: Json, parent: Json, path: str) -> None:
        inner = kind_of(parent)[1]
        for id in inner.get("items") or inner.get("variants") or []:
            item = crate["index"][str(id)]
            kind, inner = kind_of(item)
            if kind != "use":
                self.export(self.key(crate, id), f"{path}::{item['name']}")
            elif inner["is_glob"]:
                # A private module is in the index, but has no key.
                local = crate["index"].get(str(inner["id"]))
                source = (crate, local) if local else self.items[self.key(crate, inner["id"])]
                self.export_children(*source, path)
            else:
                self.export(self.key(crate, inner["id"]), f"{path}::{inner['name']}")

    def name(self, key: Key) -> str:
        """What to call an item in a signature, in a way that survives moves of private modules."""
        if key in self.names:
            return self.names[key]
        path = key[1]
        if path[0] in ("core", "alloc", "std"):
            return "::".join(["std", *path[1:-1][:1], path[-1]])
        return f"{path[0]}::{path[-1]}"

    def name_in(self, crate: Json, id: int) -> str:
        return self.name(self.key(crate, id))

    def facts(self) -> set[str]:
        facts = {f"{path} = use {self.name(key)}" for path, key in self.foreign.items()}
        for key, paths in self.paths.items():
            facts |= {f"{path} = use {self.name(key)}" for path in paths - {self.name(key)}}
            crate, item = self.items[key]
            printer = Printer(partial(self.name_in, crate))
            facts |= set(Describer(crate, printer).item(self.name(key), item))
        return facts


class Describer:
    """Lists the facts about the items of one crate."""

    def __init__(self, crate: Json, printer: Printer) -> None:
        self.index, self.print = crate["index"], printer

    def get(self, ids: list[int | None]) -> list[Json]:
        return [self.index[str(id)] for id in ids if id is not None]

    def item(self, path: str, item: Json, context: str = "") -> Iterator[str]:
        kind, inner = kind_of(item)
        is_open = "non_exhaustive" in item["attrs"]
        match kind:
            case "module" | "macro":
                yield f"{path} {kind}"
            case "function":
                yield f"{path} {self.print.function(inner)}{context}"
                if inner["header"]["is_const"]:
                    yield f"{path} is const"
            case "constant" | "static" | "assoc_const":
                yield f"{path} {kind}: {self.print.type(inner['type'])}{context}"
            case "type_alias" | "assoc_type":
                generics = self.print.generics(inner["generics"])
                bounds = self.print.bounded("", inner.get("bounds"))
                value = f" = {self.print.type(inner['type'])}" if inner["type"] else ""
                yield f"{path} type{generics}{bounds}{value}{context}"
            case "struct":
                yield f"{path} struct{self.print.generics(inner['generics'])}"
                yield from self.fields(path, inner["kind"], is_open)
            case "enum":
                yield f"{path} enum{self.print.generics(inner['generics'])}"
                yield from self.variants(path, inner, is_open)
            case "trait":
                yield from self.trait(path, inner)
            case _:
                raise NotImplementedError(f"{path} is a {kind}")
        if kind in ("struct", "enum", "trait"):
            for impl in self.get(inner.get("impls") or inner.get("implementations") or []):
                yield from self.impl(path, impl["inner"]["impl"], of_trait=kind == "trait")

    def fields(self, path: str, shape: Json, is_open: bool) -> Iterator[str]:
        ids: list[int | None]
        if isinstance(shape, str):
            ids, has_private, form = [], False, "no fields"
        elif "tuple" in shape:
            ids, has_private, form = shape["tuple"], None in shape["tuple"], "({})"
        else:
            named = shape.get("plain") or shape["struct"]
            ids, has_private, form = named["fields"], named["has_stripped_fields"], "{{{}}}"
        fields = self.get(ids)
        for field in fields:
            yield f"{path}.{field['name']} field: {self.print.type(kind_of(field)[1])}"
        if not (is_open or has_private):
            names = ", ".join(sorted(field["name"] for field in fields))
            yield f"{path} has exactly {form.format(names)}"

    def variants(self, path: str, enum: Json, is_open: bool) -> Iterator[str]:
        variants = self.get(enum["variants"])
        # Casts, derived orders and postcard all depend on a variant's number.
        number = -1
        for variant in variants:
            inner, name = variant["inner"]["variant"], f"{path}::{variant['name']}"
            number = int(inner["discriminant"]["value"]) if inner["discriminant"] else number + 1
            yield f"{name} variant {number}"
            yield from self.fields(name, inner["kind"], "non_exhaustive" in variant["attrs"])
        if not (is_open or enum["has_stripped_variants"]):
            yield f"{path} has exactly {' | '.join(variant['name'] for variant in variants)}"

    def trait(self, path: str, trait: Json) -> Iterator[str]:
        head = "unsafe trait" if trait["is_unsafe"] else "trait"
        head += self.print.generics(trait["generics"])
        yield f"{path} {self.print.bounded(head, trait['bounds'])}"
        if trait["is_dyn_compatible"]:
            yield f"{path} is dyn compatible"
        required = []
        for member in self.get(trait["items"]):
            yield from self.item(f"{path}::{member['name']}", member)
            kind, inner = kind_of(member)
            default = {"function": "has_body", "assoc_const": "value", "assoc_type": "type"}[kind]
            if not inner[default]:
                required.append(member["name"])
        yield f"{path} requires exactly {{{', '.join(sorted(required))}}}"

    def impl(self, path: str, impl: Json, of_trait: bool) -> Iterator[str]:
        # A blanket impl follows from the others, and is listed once, with its trait.
        if impl["is_negative"] or impl["blanket_impl"]:
            return
        trait = impl["trait"] and impl["trait"]["path"]
        if trait in IGNORED_TRAITS or (impl["is_synthetic"] and trait not in STABLE_AUTO_TRAITS):
            return
        target = self.print.type(impl["for"])
        if of_trait and target.split("::")[0] == path.split("::")[0]:
            return
        generics = self.print.generics(impl["generics"])
        context = "" if target == path and not generics else f" for{generics} {target}"
        members = self.get(impl["items"])
        if not trait:
            for member in members:
                yield from self.item(f"{path}::{member['name']}", member, context)
            return
        types = sorted(
            f", {member['name']} = {self.print.type(member['inner']['assoc_type']['type'])}"
            for member in members
            if "assoc_type" in member["inner"]
        )
        yield f"{path} impl {self.print.path(impl['trait'])}{context}{''.join(types)}"
