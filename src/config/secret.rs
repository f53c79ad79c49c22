//! Secrets in the config: a literal, `env:NAME` or `file:PATH`.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use pausegate_wire::text;
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Deserializer, de};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

#[derive(Clone, Deserialize)]
#[serde(from = "String")]
pub struct Secret {
    value: SecretString,
    /// Compared in place of the value, so that timing does not tell its length either.
    fingerprint: [u8; 32],
    file: Option<PathBuf>,
}

impl Secret {
    pub fn expose(&self) -> &str {
        self.value.expose_secret()
    }

    /// The value as its file has it now, for tokens that something else keeps fresh.
    pub fn reread(&self) -> Result<Self, String> {
        match &self.file {
            Some(file) => Self::from_file(file.clone()),
            None => Ok(self.clone()),
        }
    }

    pub(super) fn fingerprint_of(value: &str) -> [u8; 32] {
        Sha256::digest(value).into()
    }

    pub(super) fn has_fingerprint(&self, other: &[u8; 32]) -> bool {
        self.fingerprint.ct_eq(other).into()
    }

    fn from_file(file: PathBuf) -> Result<Self, String> {
        let secret = Self::from(text::read_file(&file)?);
        let file = Some(file);
        Ok(Self { file, ..secret })
    }

    pub(super) fn resolve(&mut self, folder: &Path) -> Result<(), String> {
        if let Some(name) = self.expose().strip_prefix("env:") {
            let unset = |_| format!("the environment variable {name} is not set: export it");
            *self = std::env::var(name.trim()).map_err(unset)?.into();
        } else if let Some(path) = self.expose().strip_prefix("file:") {
            *self = Self::from_file(folder.join(path.trim()))?;
        }
        match self.expose() {
            "" => Err("the secret is empty: give it a value".into()),
            value if value.contains(char::is_control) => {
                Err("the secret has more than one line: keep only the value".into())
            }
            _ => Ok(()),
        }
    }
}

impl From<String> for Secret {
    fn from(value: String) -> Self {
        let value = value.trim();
        Self {
            fingerprint: Self::fingerprint_of(value),
            value: value.into(),
            file: None,
        }
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.has_fingerprint(&other.fingerprint)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[secret]")
    }
}

/// One secret, or a list of them with the newest first.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Secrets(pub Vec<Secret>);

impl Secrets {
    pub fn exposed(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(Secret::expose)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<'de> Deserialize<'de> for Secrets {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct OneOrMany;

        impl<'de> de::Visitor<'de> for OneOrMany {
            type Value = Secrets;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a string, or a list of strings")
            }

            fn visit_str<E: de::Error>(self, secret: &str) -> Result<Secrets, E> {
                Ok(Secrets(vec![secret.to_owned().into()]))
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<Secrets, A::Error> {
                match Vec::deserialize(de::value::SeqAccessDeserializer::new(list))? {
                    secrets if Vec::is_empty(&secrets) => Err(de::Error::invalid_length(0, &self)),
                    secrets => Ok(Secrets(secrets)),
                }
            }
        }

        deserializer.deserialize_any(OneOrMany)
    }
}
