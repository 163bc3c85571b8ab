//! Imports run one way: no files or folders of a crate import each other in a circle, other than a
//! folder's `mod.rs` and its own files. A re-exported name counts for the file that defines it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::visit::{self, Visit};

const CRATE_ROOTS: [&str; 15] = [
    "src/lib.rs",
    "base/src/lib.rs",
    "cli/src/main.rs",
    "engine/src/lib.rs",
    "isolation/src/lib.rs",
    "propagation/src/lib.rs",
    "propagation/macros/src/lib.rs",
    "replication/src/lib.rs",
    "replication/examples/failover/main.rs",
    "storage/src/lib.rs",
    "wal/src/lib.rs",
    "fuzz/src/lib.rs",
    "benches/peers/src/main.rs",
    "benches/peers/adapters/src/lib.rs",
    "benches/peers/harness/src/lib.rs",
];

type ModulePath = Vec<String>;

/// The modules of one crate, and the paths that each mentions.
#[derive(Default)]
struct Crate {
    /// For each module, the names that it imports, with the path of each as it was written.
    imports: BTreeMap<ModulePath, BTreeMap<String, ModulePath>>,
    mentions: Vec<(ModulePath, ModulePath)>,
    visiting: ModulePath,
}

impl Crate {
    /// `source_of` gives the text of a module's file.
    fn load(&mut self, module: ModulePath, source_of: &dyn Fn(&[String]) -> String) {
        let file = syn::parse_file(&source_of(&module)).unwrap();
        self.imports.entry(module.clone()).or_default();
        self.visiting = module.clone();
        self.visit_file(&file);
        for item in file.items {
            if let syn::Item::Mod(syn::ItemMod { ident, content: None, .. }) = item {
                self.load([&module[..], &[ident.to_string()]].concat(), source_of);
            }
        }
    }

    fn add_use(&mut self, mut path: ModulePath, tree: &syn::UseTree) {
        let (last, name) = match tree {
            syn::UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use(path, &step.tree);
            }
            syn::UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.add_use(path.clone(), tree));
            }
            syn::UseTree::Name(name) => (name.ident.to_string(), name.ident.to_string()),
            syn::UseTree::Rename(it) => (it.ident.to_string(), it.rename.to_string()),
            syn::UseTree::Glob(_) => ("self".into(), "*".into()),
        };
        path.push(last);
        self.imports.entry(self.visiting.clone()).or_default().insert(name, path.clone());
        self.mentions.push((self.visiting.clone(), path));
    }

    /// The module that defines what `path` names in `module`. Another crate's item gives `module`.
    fn resolve(&self, mut module: ModulePath, path: &[String]) -> ModulePath {
        for segment in path {
            let child = [&module[..], std::slice::from_ref(segment)].concat();
            match segment.as_str() {
                "self" => {}
                "crate" => module.clear(),
                "super" => drop(module.pop()),
                _ if self.imports.contains_key(&child) => module = child,
                _ => match self.imports[&module].get(segment).filter(|it| it[0] != *segment) {
                    Some(imported) => return self.resolve(module, imported),
                    None => break,
                },
            }
        }
        module
    }

    /// The imports between siblings that lie on a circle. An import of anything in a folder counts
    /// as one of the folder.
    fn circular_imports(&self) -> Vec<String> {
        let between_siblings = |(from, path): &(ModulePath, ModulePath)| {
            let to = self.resolve(from.clone(), path);
            let depth = from.iter().zip(&to).position(|(a, b)| a != b)?;
            Some((from[..=depth].join("::"), to[..=depth].join("::")))
        };
        let edges: BTreeSet<_> = self.mentions.iter().filter_map(between_siblings).collect();
        let reaches = |from: &String, to: &String| {
            let mut reached = vec![from];
            while let Some((_, next)) =
                edges.iter().find(|(a, b)| reached.contains(&a) && !reached.contains(&b))
            {
                reached.push(next);
            }
            reached.contains(&to)
        };
        edges.iter().filter(|(a, b)| reaches(b, a)).map(|(a, b)| format!("{a} -> {b}")).collect()
    }
}

impl Visit<'_> for Crate {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(Vec::new(), &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let segments = path.segments.iter().map(|segment| segment.ident.to_string()).collect();
        if path.segments.len() > 1 {
            self.mentions.push((self.visiting.clone(), segments));
        }
        visit::visit_path(self, path);
    }

    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        self.visiting.push(item.ident.to_string());
        self.imports.entry(self.visiting.clone()).or_default();
        visit::visit_item_mod(self, item);
        self.visiting.pop();
    }
}

fn circular_imports(source_of: impl Fn(&[String]) -> String) -> Vec<String> {
    let mut modules = Crate::default();
    modules.load(Vec::new(), &source_of);
    modules.circular_imports()
}

#[test]
fn no_crate_has_a_circle_of_imports() {
    let circles = CRATE_ROOTS.map(|name| {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(name);
        let found = circular_imports(|module| {
            let stem = root.with_file_name(module.join("/"));
            let places = [stem.with_extension("rs"), stem.join("mod.rs")];
            let file =
                if module.is_empty() { Some(&root) } else { places.iter().find(|it| it.exists()) };
            std::fs::read_to_string(file.unwrap_or_else(|| panic!("no file for {stem:?}"))).unwrap()
        });
        found.iter().map(|edge| format!("{name}: {edge}\n")).collect::<String>()
    });
    assert!(circles.concat().is_empty(), "imports on a circle:\n{}", circles.concat());
}

#[test]
fn a_circle_is_found_through_a_re_export_and_a_folder() {
    let found = circular_imports(|module| {
        String::from(match module.join("::").as_str() {
            "" => "mod a; mod b; mod c; pub use b::B;",
            "a" => "mod inner; pub struct A;",
            "a::inner" => "use super::A; use crate::B;",
            "b" => "pub struct B(crate::a::A);",
            _ => "use crate::{B, a::A};",
        })
    });
    assert_eq!(found, ["a -> b", "b -> a"]);
}
