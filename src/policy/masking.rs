//! Hides secrets by field name and by shape.
//!
//! A mask also hides text from the approver, so the built-in shapes hide only characters that
//! credentials are made of: an agent cannot tuck a command inside one unnoticed.

use std::{borrow::Cow, collections::BTreeMap};

use regex::Regex;
use serde::Deserialize;

use crate::base::json::{Raw, Tree};

pub const MASK: &str = "[masked]";

/// A field is secret when its name, without case or punctuation, ends in one of these.
const FIELDS: [&str; 20] = [
    "password",
    "passwords",
    "passwd",
    "passphrase",
    "pwd",
    "secret",
    "secrets",
    "token",
    "apikey",
    "apikeys",
    "accesskey",
    "secretkey",
    "privatekey",
    "signingkey",
    "encryptionkey",
    "authorization",
    "credential",
    "credentials",
    "cookie",
    "cvv",
];

/// Where a shape has a group, only the group is hidden.
const SHAPES: [&str; 12] = [
    r"-----BEGIN [A-Z ]*PRIVATE KEY[A-Z ]*-----(?:(?:[ \t\r\n]|\\[rn])*(?:[A-Za-z0-9+/=]{16,}|(?:Proc-Type|DEK-Info): [A-Za-z0-9,-]+))*(?:(?:[ \t\r\n]|\\[rn])*[A-Za-z0-9+/=]*(?:[ \t\r\n]|\\[rn])*-----END [A-Z ]*PRIVATE KEY[A-Z ]*-----)?",
    r"(?-u:\b)(?:xox[a-z]|xapp)-[A-Za-z0-9-]{8,}",
    r"(?-u:\b)(?:gh[pousr]_|github_pat_|glpat-|npm_|pypi-|hf_)[A-Za-z0-9_-]{20,}",
    r"(?-u:\b)(?:AKIA|ASIA)[A-Z0-9]{16}",
    r"(?-u:\b)AIza[A-Za-z0-9_-]{30,}",
    r"(?-u:\b)(?:sk-[A-Za-z0-9_-]{20,}|[sr]k_(?:live|test)_[A-Za-z0-9]{8,})",
    r"(?-u:\b)whsec_[A-Za-z0-9+/=]{16,}",
    r"(?-u:\b)eyJ[A-Za-z0-9_-]{8,}\.[A-Za-z0-9_-]{8,}\.[A-Za-z0-9_-]*",
    r"(?-u:\b)(?:(?i-u:bearer) |(?i-u:authorization: basic) )([A-Za-z0-9._~+/=-]{16,})",
    r"hooks\.slack\.com/[a-z]+/([A-Za-z0-9/]{20,})",
    r#"(?i-u:password|passwd|secret|token|(?:api|access|secret)[_-]?key)=["']?([A-Za-z0-9._~+/=%!@#*^-]+)"#,
    r#"(?i-u:password|passwd|secret|token|(?:api|access|secret)[_-]?key)": ?"([A-Za-z0-9._~+/=%!@#*^-]+)"#,
];

/// A password in a URL can hold nearly anything, so the signs that would make it a command or end
/// the host stay visible between its masks.
const URL_PASSWORD: &str = r#"[A-Za-z][A-Za-z0-9+.-]*://[^ \t\r\n:/@]*:([^ \t\r\n/?"]+)@"#;
const TELLING_SIGNS: [char; 11] = [';', '|', '&', '`', '\'', '(', ')', '<', '>', '#', '\\'];

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct Written {
    fields: Vec<String>,
    patterns: Vec<String>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Written")]
pub struct Masker {
    fields: Vec<String>,
    shapes: Vec<Regex>,
}

impl Default for Masker {
    fn default() -> Self {
        Self::try_from(Written::default()).expect("the built-in shapes are valid")
    }
}

impl TryFrom<Written> for Masker {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        let added = written.fields.iter().map(|name| squeezed(name));
        let fields: Vec<_> = FIELDS.map(String::from).into_iter().chain(added).collect();
        if fields.iter().any(String::is_empty) {
            return Err("each of `fields` needs a letter or a digit".into());
        }
        let patterns = SHAPES
            .into_iter()
            .chain([URL_PASSWORD])
            .chain(written.patterns.iter().map(String::as_str));
        let shapes = patterns.map(|pattern| match Regex::new(pattern) {
            Ok(shape) if shape.is_match("") => Err(format!("{pattern:?} matches empty text")),
            Ok(shape) => Ok(shape),
            Err(why) => Err(format!("{pattern:?} is not a regular expression: {why}")),
        });
        Ok(Self {
            fields,
            shapes: shapes.collect::<Result<_, _>>()?,
        })
    }
}

fn squeezed(name: &str) -> String {
    let letters = name.chars().filter(|c| c.is_alphanumeric());
    letters.flat_map(char::to_lowercase).collect()
}

impl Masker {
    pub fn text<'a>(&self, text: &'a str) -> Cow<'a, str> {
        let mut secrets = Vec::new();
        for shape in self.shapes.iter().filter(|shape| shape.is_match(text)) {
            let signs: &[char] = if shape.as_str() == URL_PASSWORD {
                &TELLING_SIGNS
            } else {
                &[]
            };
            for found in shape
                .captures_iter(text)
                .filter_map(|hit| hit.get(1).or(hit.get(0)))
            {
                let mut start = found.start();
                for piece in found.as_str().split(signs) {
                    secrets.extend((!piece.is_empty()).then_some(start..start + piece.len()));
                    start += piece.len() + 1;
                }
            }
        }
        if secrets.is_empty() {
            return text.into();
        }
        secrets.sort_by_key(|range| range.start);
        let (mut masked, mut done) = (String::new(), 0);
        for secret in secrets {
            if let Some(between) = text.get(done..secret.start) {
                masked.push_str(between);
                masked.push_str(MASK);
            }
            done = done.max(secret.end);
        }
        (masked + text.get(done..).unwrap_or_default()).into()
    }

    pub fn apply(&self, text: &mut String) {
        if let Cow::Owned(masked) = self.text(text) {
            *text = masked;
        }
    }

    /// The very same bytes where there is nothing to hide.
    pub fn json(&self, value: &Raw) -> Raw {
        let mut tree = value.tree();
        match self.hide(&mut tree) {
            true => Raw::of(&tree),
            false => value.clone(),
        }
    }

    pub fn labels(&self, labels: &BTreeMap<String, String>) -> BTreeMap<String, String> {
        let mask = |(name, value): (&String, &String)| {
            let value = if self.is_secret(name) {
                MASK.into()
            } else {
                self.text(value)
            };
            (self.text(name).into_owned(), value.into_owned())
        };
        labels.iter().map(mask).collect()
    }

    fn is_secret(&self, field: &str) -> bool {
        let field = squeezed(field);
        self.fields.iter().any(|ending| field.ends_with(ending))
    }

    /// Returns whether anything was hidden.
    pub(super) fn hide(&self, tree: &mut Tree) -> bool {
        let hide_in = |text: &mut String| match self.text(text) {
            Cow::Owned(masked) => {
                *text = masked;
                true
            }
            Cow::Borrowed(_) => false,
        };
        let mut hidden = false;
        match tree {
            Tree::Text(text) => hidden = hide_in(text),
            Tree::Literal(_) => {}
            Tree::Array(items) => {
                // In an argument vector, the word after `--password` is the password.
                let mut after_flag = false;
                for item in items {
                    let flag = match item {
                        Tree::Text(word) if word.starts_with("--") => {
                            Some(!word.contains('=') && self.is_secret(word))
                        }
                        _ => None,
                    };
                    hidden |= self.hide_value(item, after_flag && flag.is_none());
                    after_flag = flag == Some(true);
                }
            }
            Tree::Object(members) => {
                for (name, value) in members {
                    hidden |= self.hide_value(value, self.is_secret(name));
                    hidden |= hide_in(name);
                }
            }
        }
        hidden
    }

    fn hide_value(&self, value: &mut Tree, is_secret: bool) -> bool {
        // A switch such as `"rotate_password": true` is no secret, and the approver needs it.
        let is_switch =
            matches!(value, Tree::Literal(raw) if matches!(raw.get(), "true" | "false" | "null"));
        if is_secret && !is_switch {
            *value = Tree::Text(MASK.into());
            return true;
        }
        self.hide(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn masked(json: &str) -> String {
        Masker::default()
            .json(&Raw::parse(json).unwrap())
            .get()
            .to_owned()
    }

    #[test]
    fn fields_are_masked_by_name_at_any_depth() {
        assert_eq!(
            masked(
                r#"{"db":[{"DB_Password":1234}],"apiKey":{"a":1},"max_tokens":5,"reset_password":true}"#
            ),
            r#"{"db":[{"DB_Password":"[masked]"}],"apiKey":"[masked]","max_tokens":5,"reset_password":true}"#
        );
        assert_eq!(
            masked(r#"["psql","--password","hunter2","--token","--force"]"#),
            r#"["psql","--password","[masked]","--token","--force"]"#
        );
        assert_eq!(masked(r#"{ "a": 1.0 }"#), r#"{ "a": 1.0 }"#);
    }

    #[test]
    fn shapes_are_masked_and_what_is_around_them_is_not() {
        let key = "-----BEGIN RSA PRIVATE KEY-----\nMIIEowIBAAKCAQEA0123456789\nAb==\n-----END RSA PRIVATE KEY-----";
        for (text, expected) in [
            ("postgres://app:p@ss@db/x", "postgres://app:[masked]@db/x"),
            (
                "pg://a:x&&reboot;y#z@db",
                "pg://a:[masked]&&[masked];[masked]#[masked]@db",
            ),
            ("use xoxb-1234-abcdefgh now", "use [masked] now"),
            ("PGPASSWORD=abc;rm -rf /", "PGPASSWORD=[masked];rm -rf /"),
            ("token=ghp_abcdefghijklmnopqrstuvwxyz", "token=[masked]"),
            (&format!("a {key} b"), "a [masked] b"),
            (
                "risk-assessment-for-the-quarter",
                "risk-assessment-for-the-quarter",
            ),
        ] {
            assert_eq!(Masker::default().text(text), expected);
        }
    }

    #[test]
    fn a_command_cannot_hide_in_a_key_block() {
        let text = "-----BEGIN PRIVATE KEY-----\ndrop table users\n-----END PRIVATE KEY-----";
        assert!(Masker::default().text(text).contains("drop table users"));
    }

    #[test]
    fn the_config_adds_names_and_shapes() {
        let masker: Masker =
            toml::from_str("fields = ['ssn']\npatterns = ['ACME-[0-9]+']").unwrap();
        let value = Raw::parse(r#"{"user_ssn":"1","x":"ACME-77"}"#).unwrap();
        assert_eq!(
            masker.json(&value).get(),
            r#"{"user_ssn":"[masked]","x":"[masked]"}"#
        );
    }
}
