//! Where a call is made, from the labels that the hook sends, and where its paths lead.

use std::collections::BTreeMap;

use super::glob;

const MOST_BRANCHES: usize = 32;

/// The names from the root down.
pub type Path = Vec<String>;

pub struct Place {
    pub cwd: Option<String>,
    home: Option<Path>,
    /// `None` if there is no folder that could be called a project.
    project: Option<Path>,
    /// Each link with its final target. `None` if the hook could not list them.
    links: Option<Vec<(Path, Path)>>,
}

pub fn project_of(labels: &BTreeMap<String, String>) -> Option<&str> {
    labels
        .get("project")
        .or(labels.get("cwd"))
        .map(String::as_str)
}

fn split(path: &str) -> Path {
    let names = path.split('/').filter(|name| !["", "."].contains(name));
    names.map(String::from).collect()
}

impl Place {
    pub fn new(labels: &BTreeMap<String, String>) -> Self {
        let absolute = |name: &str| labels.get(name).filter(|path| path.starts_with('/'));
        let links = labels.get("links").map_or(Some(BTreeMap::new()), |json| {
            serde_json::from_str::<BTreeMap<String, String>>(json).ok()
        });
        let pair = |(link, target): (&String, &String)| (split(link), split(target));
        let mut place = Self {
            cwd: absolute("cwd").or(absolute("project")).cloned(),
            home: None,
            project: None,
            links: links.map(|links| links.iter().map(pair).collect()),
        };
        let real = |path: &str| place.resolve("/", path, false)?.pop();
        let home = absolute("home")
            .cloned()
            .or_else(|| usual_home(place.cwd.as_ref()?));
        let home = home.and_then(|home| real(&home));
        let project = project_of(labels)
            .filter(|path| path.starts_with('/'))
            .and_then(real);
        place.project = project.filter(|project| is_project(project, home.as_ref()));
        place.home = home;
        place
    }

    /// Where `path` leads from the folder `from`: several places if a pattern matches links. The
    /// first is the path as written, with no link followed. `None` if that cannot be told.
    pub fn resolve(&self, from: &str, path: &str, is_pattern: bool) -> Option<Vec<Path>> {
        let whole = join(from, path);
        let (start, rest) = match whole.split_once('/').unwrap_or((&whole, "")) {
            ("", rest) => (Path::new(), rest),
            ("~", rest) => (self.home.clone()?, rest),
            _ => return None,
        };
        let (mut written, mut real) = (start.clone(), vec![start]);
        for name in split(rest) {
            let is_wild = is_pattern && glob::has_wildcard(&name);
            if name == ".." {
                real.iter_mut()
                    .chain([&mut written])
                    .for_each(|path| drop(path.pop()));
                continue;
            }
            written.push(name.clone());
            let mut matched = Vec::new();
            for path in &mut real {
                path.push(name.clone());
                for (link, target) in self.links.as_ref()? {
                    // Some file systems ignore case, so a link that differs only in that may be meant.
                    let fits = |(ours, its): (&String, &String)| {
                        ours.eq_ignore_ascii_case(its) || (is_pattern && glob::overlap(ours, its))
                    };
                    if link == path {
                        path.clone_from(target);
                        break;
                    } else if link.len() == path.len() && path.iter().zip(link).all(fits) {
                        matched.push(target.clone());
                    }
                }
                // In older shells, `.*` matches `..` too.
                if is_wild && name.starts_with('.') && glob::overlap(&name, "..") {
                    matched.push(path[..path.len().saturating_sub(2)].to_vec());
                }
            }
            real.extend(matched);
            if real.len() > MOST_BRANCHES {
                return None;
            }
        }
        real.insert(0, written);
        Some(real)
    }

    /// The part of a path below the project, if it is in there.
    pub fn within<'p>(&self, path: &'p [String]) -> Option<&'p [String]> {
        path.strip_prefix(&self.project.as_ref()?[..])
    }

    pub fn below_home<'p>(&self, path: &'p [String]) -> Option<&'p [String]> {
        path.strip_prefix(&self.home.as_ref()?[..])
    }

    pub fn shown(&self, path: &[String]) -> String {
        match (self.within(path), self.below_home(path)) {
            (Some([]), _) => ".".into(),
            (Some(rest), _) => rest.join("/"),
            (_, Some(rest)) => format!("~/{}", rest.join("/")),
            _ => format!("/{}", path.join("/")),
        }
    }
}

pub fn join(from: &str, path: &str) -> String {
    match path.starts_with(['/', '~']) {
        true => path.to_owned(),
        false => format!("{from}/{path}"),
    }
}

fn usual_home(cwd: &str) -> Option<String> {
    match cwd.split('/').collect::<Vec<_>>()[..] {
        ["", top @ ("home" | "Users"), user, ..] => Some(format!("/{top}/{user}")),
        ["", "root", ..] => Some("/root".into()),
        _ => None,
    }
}

/// An agent that was started in the home folder, or among settings, has no project.
fn is_project(path: &Path, home: Option<&Path>) -> bool {
    let names: Vec<_> = path.iter().map(String::as_str).collect();
    let names = names.strip_prefix(&["private"]).unwrap_or(&names);
    let is_system = matches!(
        names,
        [] | [
            "etc" | "proc" | "sys" | "dev" | "boot" | "bin" | "sbin" | "run",
            ..
        ] | ["usr" | "var" | "opt" | "tmp" | "home" | "Users" | "root"]
            | ["usr", "bin" | "lib" | "sbin", ..]
            | ["usr", "local"]
            | ["usr", "local", "bin", ..]
    );
    let is_personal = home.is_some_and(|home| match path.strip_prefix(&home[..]) {
        Some([first, ..]) => first.starts_with('.') && !names.contains(&"worktrees"),
        _ => home.starts_with(path),
    });
    !is_system && !is_personal
}
