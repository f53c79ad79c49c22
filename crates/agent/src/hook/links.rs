//! Finds the symbolic links that a call's paths may go through, since the service cannot see the
//! disk. Anything in the arguments that could be a path is tried, and the service picks what matters.

use std::{
    collections::{BTreeMap, HashSet},
    ffi::OsStr,
    fs,
    path::{Component, Path, PathBuf},
};

use pausegate_wire::json::{Raw, Tree};

/// The service's default limits on a label and on arguments.
const LONGEST_LABEL: usize = 1000;
const LARGEST_ARGS: usize = 1 << 20;
const LONGEST_PATH: usize = 4096;
const MOST_FOLDERS: usize = 64;
const MOST_LOOKUPS: usize = 50_000;
/// As on Linux, a longer chain of links counts as a loop.
const LONGEST_CHAIN: usize = 40;
/// These hold a file's body or prose.
const NOT_PATHS: &str = "content contents file_text old_string new_string old_str new_str \
    new_source description prompt todos plan";

/// A JSON object from each link to its real target, or `unknown` if there is too much to search or
/// to send. `None` if there are no links.
pub fn label(
    args: Option<&Raw>,
    cwd: Option<&Path>,
    project: Option<&Path>,
    home: Option<&Path>,
) -> Option<String> {
    let mut search = Search::default();
    let label = search.run(args, cwd.or(project), project, home);
    let label = label.and_then(|()| serde_json::to_string(&search.links).ok());
    match label.filter(|label| label.len() <= LONGEST_LABEL) {
        Some(label) => (!search.links.is_empty()).then_some(label),
        None => Some("unknown".into()),
    }
}

fn collect_texts(tree: Tree, texts: &mut Vec<String>) {
    match tree {
        Tree::Text(text) if text.starts_with("*** Begin Patch") => {
            let headers = text
                .lines()
                .filter(|line| line.trim_start().starts_with("***"));
            let paths = headers.filter_map(|line| line.split_once(": "));
            texts.extend(paths.map(|(_, path)| path.trim().to_owned()));
        }
        Tree::Text(text) => texts.push(text),
        Tree::Array(items) => items.into_iter().for_each(|it| collect_texts(it, texts)),
        Tree::Object(members) => (members.into_iter())
            .filter(|(name, _)| !NOT_PATHS.split(' ').any(|other| other == name))
            .for_each(|(_, value)| collect_texts(value, texts)),
        Tree::Literal(_) => {}
    }
}

/// The whole text, each quotation in it, and each word as a shell might split them.
fn candidates(text: &str) -> Vec<String> {
    let text = text.replace("${HOME}", "$HOME").replace("${PWD}", "$PWD");
    let mut found = vec![text.clone()];
    for quote in ['\'', '"'] {
        found.extend(text.split(quote).skip(1).step_by(2).map(String::from));
    }
    // Quotes are read once as a shell reads them, and once not at all, for a script inside them.
    for reads_quotes in [true, false] {
        let (mut characters, mut word, mut quote) = (text.chars(), String::new(), None);
        while let Some(character) = characters.next() {
            match character {
                '\\' => word.extend(characters.next().filter(|next| *next != '\n')),
                _ if quote == Some(character) => quote = None,
                _ if quote.is_some() => word.push(character),
                '\'' | '"' => quote = Some(character).filter(|_| reads_quotes),
                _ if character.is_whitespace() || ";&|<>()=,:{}`".contains(character) => {
                    found.push(std::mem::take(&mut word));
                }
                _ => word.push(character),
            }
        }
        found.push(word);
    }
    // A flag's value may follow it with no space, as in `-fFILE`.
    let values = found
        .iter()
        .filter_map(|word| word.strip_prefix('-')?.get(1..));
    let values = Vec::from_iter(values.map(String::from));
    found.extend(values);
    // The words of `src/{a,b}/file` are not paths by themselves.
    found.extend(text.split_whitespace().filter_map(|word| {
        let (start, rest) = word.split_once('{')?;
        let end = rest.rsplit_once('}')?.1;
        Some(format!("{start}*{end}").replace(['\'', '"', ';'], ""))
    }));
    found.retain(|word| (1..=LONGEST_PATH).contains(&word.len()));
    found
}

/// Whether a name with wildcards could stand for `entry`. It errs towards yes.
fn could_match(pattern: &str, entry: &str) -> bool {
    let start = pattern.split(['*', '?', '[', '$']).next().unwrap_or("");
    let end = pattern.rsplit(['*', '?', ']']).next().unwrap_or("");
    entry.starts_with(start) && (pattern.contains('$') || entry.ends_with(end) || end == pattern)
}

/// Its methods give `None` when the search passes its budget.
#[derive(Default)]
struct Search {
    links: BTreeMap<PathBuf, PathBuf>,
    lookups: usize,
}

impl Search {
    fn run(
        &mut self,
        args: Option<&Raw>,
        cwd: Option<&Path>,
        project: Option<&Path>,
        home: Option<&Path>,
    ) -> Option<()> {
        let (root, mut texts) = (Path::new("/"), Vec::new());
        if let Some(args) = args {
            (args.get().len() <= LARGEST_ARGS).then(|| collect_texts(args.tree(), &mut texts))?;
        }
        for folder in project.into_iter().chain(home) {
            self.resolve(root, folder, 0)?;
        }
        let cwd = self.resolve(root, cwd.unwrap_or(root), 0)?;
        let mut seen = HashSet::new();
        let words = texts.iter().flat_map(|text| candidates(text));
        let words = Vec::from_iter(words.filter(|word| seen.insert(word.clone())));

        // Any folder that is named may be where a later path starts, as after `cd` or `git -C`.
        let (mut folders, mut next) = (vec![cwd], 0);
        while let Some(folder) = folders.get(next).cloned() {
            for word in &words {
                let (first, rest) = word.split_once('/').unwrap_or((word, ""));
                let path = match (first, home) {
                    ("~" | "$HOME", Some(home)) => home.join(rest.trim_start_matches('/')),
                    ("$PWD", _) => folder.join(rest.trim_start_matches('/')),
                    _ => word.into(),
                };
                // A word such as `..` would name a new folder from each one, up to the root.
                let is_wanted =
                    next == 0 || !word.split('/').all(|part| ["", ".", ".."].contains(&part));
                let mut reached = self.expand(&folder, &path)?;
                reached.retain(|path| path.is_dir());
                // `cd` takes a pattern only if it names one folder.
                if let [reached] = reached.as_slice()
                    && is_wanted
                    && !folders.contains(reached)
                {
                    (folders.len() < MOST_FOLDERS).then(|| folders.push(reached.clone()))?;
                }
            }
            next += 1;
        }
        Some(())
    }

    /// The real paths that `path`, which may have wildcards, reaches from the real `folder`.
    fn expand(&mut self, folder: &Path, path: &Path) -> Option<Vec<PathBuf>> {
        let mut reached = vec![folder.to_owned()];
        for part in path.components() {
            let pattern = part.as_os_str().to_string_lossy();
            let has_wildcard = pattern.contains(['*', '?', '[', '$']);
            let mut next = Vec::new();
            for folder in &reached {
                let real = self.resolve(folder, part.as_ref(), 0)?;
                // What is missing holds no links, but `..` may lead back out of it.
                if real.exists() || path.components().any(|it| it == Component::ParentDir) {
                    next.push(real);
                }
                let entries = has_wildcard.then(|| fs::read_dir(folder).ok()).flatten();
                for entry in entries.into_iter().flatten().flatten() {
                    self.spend()?;
                    if could_match(&pattern, &entry.file_name().to_string_lossy()) {
                        next.push(self.follow(folder, &entry.file_name(), 0)?);
                    }
                }
            }
            reached = next;
        }
        Some(reached)
    }

    /// The real path of `path` from the real `folder`. It need not exist, since a write creates it.
    fn resolve(&mut self, folder: &Path, path: &Path, chain: usize) -> Option<PathBuf> {
        let mut real = folder.to_owned();
        for part in path.components() {
            match part {
                Component::Normal(name) => real = self.follow(&real, name, chain)?,
                Component::ParentDir => drop(real.pop()),
                Component::RootDir => real = "/".into(),
                Component::CurDir | Component::Prefix(_) => {}
            }
        }
        Some(real)
    }

    fn follow(&mut self, folder: &Path, name: &OsStr, chain: usize) -> Option<PathBuf> {
        self.spend()?;
        let path = folder.join(name);
        // The links in these describe the process that reads them, which will not be the hook.
        let is_of_process = folder == Path::new("/dev") || folder.starts_with("/proc");
        let Some(target) = fs::read_link(&path).ok().filter(|_| !is_of_process) else {
            return Some(path);
        };
        let real = (chain < LONGEST_CHAIN).then(|| self.resolve(folder, &target, chain + 1))??;
        self.links.insert(path, real.clone());
        Some(real)
    }

    fn spend(&mut self) -> Option<()> {
        self.lookups += 1;
        (self.lookups <= MOST_LOOKUPS).then_some(())
    }
}
