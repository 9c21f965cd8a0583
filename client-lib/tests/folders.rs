//! The client's folders import each other in one direction only.

use std::fs;
use std::path::{Path, PathBuf};

/// Each may import those before it.
const FOLDERS: [&str; 7] = ["types", "provider", "layer", "disk", "volume", "layers", "api"];
const IN_VOLUME: [&str; 5] = ["node", "data", "locks", "names", "recovery"];

fn source() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

/// The code of a module and of all beneath it, without comments.
fn code_of(module: &Path) -> String {
    let text = fs::read_to_string(module.with_extension("rs")).unwrap();
    let mut code = String::from_iter(text.lines().filter_map(|line| line.split("//").next()));
    for entry in fs::read_dir(module).into_iter().flatten() {
        let path = entry.unwrap().path();
        if path.extension().is_some() {
            code += &code_of(&path.with_extension(""));
        }
    }
    code
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|it: char| !it.is_alphanumeric() && it != '_').filter(|word| !word.is_empty())
}

/// The names that follow `prefix` in paths.
fn named<'a>(code: &'a str, prefix: &str) -> Vec<&'a str> {
    assert!(!code.contains("super::super"), "name another folder from `crate`");
    let names = code.split(prefix).skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => Vec::from_iter(list.split(';').take(1).flat_map(|it| it.split(','))),
        None => vec![rest],
    });
    names.filter_map(|path| words(path).next()).collect()
}

#[test]
fn imports_point_one_way() {
    let root = fs::read_to_string(source().join("lib.rs")).unwrap();
    for (height, folder) in FOLDERS.iter().enumerate() {
        for name in named(&code_of(&source().join(folder)), "crate::") {
            let mut exports = root.split("pub use ").skip(1).filter_map(|it| it.split(';').next());
            let export = exports.find(|path| words(path).any(|word| word == name));
            let home = export.and_then(|path| words(path).next()).unwrap_or(name);
            assert!(FOLDERS[..=height].contains(&home), "{folder} imports {name} from {home}");
        }
    }
    for (height, folder) in IN_VOLUME.iter().enumerate() {
        for name in named(&code_of(&source().join("volume").join(folder)), "crate::volume::") {
            assert!(!IN_VOLUME[height + 1..].contains(&name), "volume/{folder} imports {name}");
        }
    }
}
