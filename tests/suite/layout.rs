//! The order of the source's folders, which docs/architecture.md lists.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::support::in_repository;

const LOWEST_FIRST: [&str; 18] = [
    "error",
    "parallel",
    "kernel::simd",
    "kernel::curve",
    "kernel::quantize",
    "kernel::layer",
    "ggml",
    "ops",
    "quant",
    "nn",
    "export",
    "train",
    "compress",
    "llm::model",
    "llm::family",
    "llm::read",
    "llm::tune",
    "llm::write",
];

/// The text of each module that is a file of its own, without its tests.
fn modules(folder: &Path, prefix: &str, found: &mut BTreeMap<String, String>) {
    for path in folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let stem = path.file_stem().unwrap().to_str().unwrap();
        match stem {
            "bin" | "lib" | "mod" | "tests" => {}
            _ if path.is_dir() => modules(&path, &format!("{prefix}{stem}::"), found),
            _ => {
                let text = std::fs::read_to_string(&path).unwrap();
                found.insert(
                    format!("{prefix}{stem}"),
                    text.split("#[cfg(test)]\nmod ").next().unwrap().to_owned(),
                );
            }
        }
    }
}

/// The full paths that a module imports from this crate.
fn imports(module: &str, text: &str) -> Vec<String> {
    let mut paths = Vec::new();
    for item in text
        .split("\nuse ")
        .skip(1)
        .map(|rest| rest.split(';').next().unwrap())
    {
        let (mut base, mut item): (Vec<_>, _) = (module.split("::").collect(), item);
        if let Some(rest) = item.strip_prefix("crate::") {
            (base, item) = (Vec::new(), rest);
        } else if !item.starts_with("super::") {
            continue;
        }
        while let Some(rest) = item.strip_prefix("super::") {
            base.pop();
            item = rest;
        }
        let (head, names) = item.split_once('{').unwrap_or(("", item));
        let base: String = base.iter().map(|part| format!("{part}::")).collect();
        let names = names
            .split([',', '}'])
            .map(str::trim)
            .filter(|name| !name.is_empty());
        // A folder that is imported as a whole defines nothing itself.
        let names = names.filter(|&name| name != "self");
        paths.extend(names.map(|name| format!("{base}{head}{name}")));
    }
    paths
}

fn is_within(path: &str, module: &str) -> bool {
    path.strip_prefix(module)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with("::"))
}

#[test]
fn imports_name_the_defining_file_point_down_and_form_no_ring() {
    let mut sources = BTreeMap::new();
    modules(&in_repository("src"), "", &mut sources);
    let height = |path: &str| {
        LOWEST_FIRST
            .iter()
            .position(|folder| is_within(path, folder))
            .unwrap_or(usize::MAX)
    };
    let mut needs = BTreeMap::new();
    for (module, text) in &sources {
        let mut files = BTreeSet::new();
        for path in imports(module, text) {
            let file = sources.keys().rfind(|file| is_within(&path, file));
            files.insert(file.unwrap_or_else(|| panic!("{module} takes {path} from a re-export")));
            assert!(
                height(&path) <= height(module),
                "{module} imports {path}, which lies above it"
            );
        }
        needs.insert(module, files);
    }
    assert!(needs.values().map(BTreeSet::len).sum::<usize>() > 200);
    while let Some(&leaf) = needs
        .iter()
        .find(|(_, files)| files.iter().all(|file| !needs.contains_key(file)))
        .map(|entry| entry.0)
    {
        needs.remove(leaf);
    }
    assert!(
        needs.is_empty(),
        "a ring of imports lies among {:?}",
        needs.keys()
    );
}
