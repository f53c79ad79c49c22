//! What a text is, going by the field or the file that it is in.

use super::{
    names::{self, is_among},
    work,
};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Medium {
    #[default]
    Unknown,
    /// A shell, a database or an interpreter runs it.
    Code,
    /// Lines of `NAME=value`.
    EnvFile,
    /// An id or a hash, which may look like a token.
    Id,
}

impl Medium {
    pub fn of_field(name: &str) -> Self {
        const CODE: &str =
            "command commands cmd script code sql query statement where filter args argv";
        match names::last_word(name) {
            word if is_among(&word, CODE) => Self::Code,
            word if is_among(&word, "env dotenv") => Self::EnvFile,
            _ if names::is_identifying(name) => Self::Id,
            _ => Self::Unknown,
        }
    }
}

pub fn is_env_file(path: &str) -> bool {
    let name = work::last(path, 64).rsplit('/').next().unwrap_or_default();
    name.starts_with(".env.") || [".env", ".properties"].iter().any(|it| name.ends_with(it))
}
