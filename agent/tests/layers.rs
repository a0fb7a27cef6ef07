//! The agent's modules import only from their own layer and those below it, and form no cycle.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// The top-level modules, lowest layer first. `packmule-env` is a crate, and lies below them all.
const LAYERS: &[&[&str]] = &[
    &["api", "client", "config", "local_file", "text"],
    &["state"],
    &["transport"],
    &["peers"],
    &["packs"],
    &["files"],
    &["features"],
    &["daemon", "setup", "fuzz"],
];

/// What `lib.rs` exports at the top, and from where.
const EXPORTS: &[(&str, &str)] = &[
    ("Agent", "daemon"),
    ("Client", "client"),
    ("Config", "config"),
    ("Congestion", "config"),
    ("read_text", "text"),
];

/// A path from the top of the crate.
type Name = Vec<String>;
/// For each module, the paths in this crate that it names.
type Imports = BTreeMap<Name, Vec<Name>>;

fn is_punct(token: &TokenTree, wanted: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == wanted)
}

/// Follows the path or import tree that `tokens` begin with, from `path`.
fn follow(mut path: Name, tokens: &[TokenTree], found: &mut Vec<Name>) {
    match tokens.first() {
        Some(TokenTree::Ident(word)) if word == "crate" => path.clear(),
        Some(TokenTree::Ident(word)) if word == "super" => _ = path.pop(),
        Some(TokenTree::Ident(word)) if word == "self" => {}
        Some(TokenTree::Ident(word)) => path.push(word.to_string()),
        Some(TokenTree::Group(group)) => {
            let inner = Vec::from_iter(group.stream());
            let branches = inner.split(|token| is_punct(token, ',')).filter(|it| !it.is_empty());
            return branches.for_each(|branch| follow(path.clone(), branch, found));
        }
        _ => {}
    }
    match tokens {
        [_, colon, _, rest @ ..] if is_punct(colon, ':') => follow(path, rest, found),
        _ => found.push(path),
    }
}

/// Finds the paths that start with `crate` or `super`, also inside macros, except in tests.
fn scan(module: &Name, code: TokenStream, found: &mut Vec<Name>) {
    let (tokens, mut in_test) = (Vec::from_iter(code), false);
    for (at, token) in tokens.iter().enumerate() {
        let follows_colon = at > 0 && is_punct(&tokens[at - 1], ':');
        let precedes_colon = tokens.get(at + 1).is_some_and(|next| is_punct(next, ':'));
        match token {
            TokenTree::Group(group) if in_test => in_test = group.delimiter() != Delimiter::Brace,
            _ if in_test => in_test = !is_punct(token, ';') && !is_punct(token, ','),
            TokenTree::Group(group) if group.to_string().replace(' ', "") == "[cfg(test)]" => {
                in_test = true
            }
            TokenTree::Group(group) => scan(module, group.stream(), found),
            TokenTree::Ident(word)
                if precedes_colon && (word == "crate" || word == "super" && !follows_colon) =>
            {
                follow(module.clone(), &tokens[at..], found);
            }
            _ => {}
        }
    }
}

fn imports_of(module: Name, code: &str) -> (Name, Vec<Name>) {
    let mut found = Vec::new();
    scan(&module, code.parse().expect("the source is Rust"), &mut found);
    for first in found.iter_mut().filter_map(|path| path.first_mut()) {
        if let Some((_, home)) = EXPORTS.iter().find(|(name, _)| name == first) {
            *first = home.to_string();
        }
    }
    (module, found)
}

fn read(folder: &Path, parent: &Name, imports: &mut Imports) -> std::io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let stem = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let is_skipped = ["lib", "testing", "tests"].contains(&&stem[..]);
        let module = [&parent[..], &[stem]].concat();
        if is_skipped {
        } else if path.is_dir() {
            read(&path, &module, imports)?;
        } else {
            imports.extend([imports_of(module, &fs::read_to_string(path)?)]);
        }
    }
    Ok(())
}

fn faults(imports: &Imports) -> BTreeSet<String> {
    let layer = |path: &Name| {
        let top = path.first()?;
        LAYERS.iter().position(|modules| modules.contains(&&top[..]))
    };
    // The modules directly inside a layer. What the layer's own file holds belongs to them all.
    let part = |path: &Name| path.get(..2).map(Vec::from).filter(|it| imports.contains_key(it));
    let (mut faults, mut edges) = (BTreeSet::new(), BTreeSet::new());
    for (module, paths) in imports {
        for path in paths {
            let parts = part(module).zip(part(path)).filter(|(from, to)| from != to);
            let fault = match (layer(module), layer(path), &parts) {
                (None, ..) | (_, None, _) => "one of them is in no layer",
                (from, to, _) if to > from => "that goes up",
                (.., Some((from, to))) if from[0] == "features" && to[0] == "features" => {
                    "features do not import each other"
                }
                (Some(1..), ..) => {
                    edges.extend(parts);
                    continue;
                }
                _ => continue,
            };
            faults.insert(format!("{} imports {}: {fault}", module.join("::"), path.join("::")));
        }
    }
    // An edge is on no cycle if nothing leads to its start, or nothing leaves its end.
    loop {
        let before = edges.clone();
        edges.retain(|(from, to)| {
            before.iter().any(|(_, end)| end == from) && before.iter().any(|(start, _)| start == to)
        });
        if edges == before {
            break;
        }
    }
    let cycle = edges.iter().map(|(from, to)| [from, to].map(|part| part.join("::")));
    faults.extend(cycle.map(|[from, to]| format!("{from} imports {to}: that closes a cycle")));
    faults
}

#[test]
fn no_import_goes_up_or_in_a_circle() {
    let mut imports = Imports::new();
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &Name::new(), &mut imports).unwrap();
    for top in LAYERS.concat() {
        assert!(imports.contains_key(&vec![top.to_owned()]), "there is no module {top}");
    }
    assert_eq!(faults(&imports), BTreeSet::new());
}

#[test]
fn each_kind_of_wrong_import_is_found() {
    let sources = [
        ("state::store", "use crate::{api::Result, peers::{self, Peers as P}};"),
        ("state::home", "fn f() { select! { _ = super::super::Agent::stop() => {} } }"),
        ("state::clock", "#[cfg(test)] mod tests { use crate::daemon::Agent; }"),
        ("packs::cache", "use crate::packs::fetch::read;"),
        ("packs::fetch", "use super::cache;"),
        ("packs::scrub", "use super::fetch;"),
        ("features::pin", "pub(crate) use crate::features::watch::Watches;"),
        ("features::watch", "use crate::extra::Thing;"),
    ];
    let name = |module: &str| module.split("::").map(String::from).collect();
    let imports = sources.iter().map(|(module, code)| imports_of(name(module), code)).collect();
    let expected = [
        "features::pin imports features::watch::Watches: features do not import each other",
        "features::watch imports extra::Thing: one of them is in no layer",
        "packs::cache imports packs::fetch: that closes a cycle",
        "packs::fetch imports packs::cache: that closes a cycle",
        "state::home imports daemon::stop: that goes up",
        "state::store imports peers: that goes up",
        "state::store imports peers::Peers: that goes up",
    ];
    assert_eq!(faults(&imports), expected.map(String::from).into());
}
