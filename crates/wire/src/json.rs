//! JSON that belongs to an agent: kept byte for byte, and read without rounding its numbers.

use std::{collections::HashSet, fmt, marker::PhantomData, sync::Arc};

use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, MapAccess, Visitor, value::MapAccessDeserializer},
};
use serde_json::value::RawValue;
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{ObjectBuilder, RefOr, Schema, schema::SchemaType},
};

/// Any JSON value, exactly as it was written. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Raw(Arc<Box<RawValue>>);

impl Raw {
    pub fn parse(text: &str) -> serde_json::Result<Self> {
        serde_json::from_str(text)
    }

    pub fn of(value: &impl Serialize) -> Self {
        let raw = serde_json::value::to_raw_value(value);
        Self(Arc::new(raw.unwrap_or_default()))
    }

    pub fn null() -> Self {
        Self(Arc::default())
    }

    pub fn get(&self) -> &str {
        self.0.get()
    }

    /// How deep arrays and objects nest. Check it before building a [`Tree`], which recurses.
    pub fn depth(&self) -> usize {
        let (mut depth, mut deepest, mut in_string) = (0usize, 0, false);
        let mut bytes = self.get().bytes();
        while let Some(byte) = bytes.next() {
            match (byte, in_string) {
                (b'\\', true) => drop(bytes.next()),
                (b'"', _) => in_string = !in_string,
                (b'[' | b'{', false) => depth += 1,
                (b']' | b'}', false) => depth = depth.saturating_sub(1),
                _ => {}
            }
            deepest = deepest.max(depth);
        }
        deepest
    }

    /// Most values have too few brackets to need a walk, and counting them is far quicker.
    pub fn nests_deeper_than(&self, most: usize) -> bool {
        let bytes = self.get().bytes();
        bytes.filter(|byte| matches!(byte, b'[' | b'{')).count() > most && self.depth() > most
    }

    pub fn tree(&self) -> Tree {
        Tree::read(&self.0)
    }

    /// On one line, with every number as it was written.
    pub fn compact(self) -> Self {
        match self.get().contains(['\n', '\r']) {
            true => Self::of(&self.tree()),
            false => self,
        }
    }

    /// Indented for people, with every number as it was written.
    pub fn pretty(&self) -> String {
        serde_json::to_string_pretty(&self.tree()).unwrap_or_else(|_| self.get().to_owned())
    }
}

impl PartialEq for Raw {
    fn eq(&self, other: &Self) -> bool {
        self.get() == other.get()
    }
}

impl Serialize for Raw {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Raw {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Box::<RawValue>::deserialize(deserializer).map(|raw| Self(Arc::new(raw)))
    }
}

impl PartialSchema for Raw {
    fn schema() -> RefOr<Schema> {
        ObjectBuilder::new()
            .schema_type(SchemaType::AnyValue)
            .description(Some("Any JSON value. It is kept byte for byte."))
            .into()
    }
}

impl ToSchema for Raw {
    fn name() -> std::borrow::Cow<'static, str> {
        "Json".into()
    }
}

/// A parsed value that keeps key order, repeated keys and the digits of numbers.
#[derive(Clone, Debug)]
pub enum Tree {
    Object(Vec<(String, Tree)>),
    Array(Vec<Tree>),
    Text(String),
    /// A number, `true`, `false` or `null`.
    Literal(Box<RawValue>),
}

impl Tree {
    /// Reading recurses, so nothing that nests deeper may be read.
    pub const DEEPEST: usize = 256;

    fn read(raw: &RawValue) -> Self {
        let text = raw.get();
        let read = match text.bytes().next() {
            Some(b'{') => serde_json::from_str(text).map(|Members::<Lossy>(members)| {
                let members = members.into_iter();
                Self::Object(members.map(|(key, v)| (key.0, Self::read(v))).collect())
            }),
            Some(b'[') => serde_json::from_str::<Vec<&RawValue>>(text)
                .map(|items| Self::Array(items.into_iter().map(Self::read).collect())),
            Some(b'"') => serde_json::from_str(text).map(|Lossy(text)| Self::Text(text)),
            _ => return Self::Literal(raw.to_owned()),
        };
        read.unwrap_or_else(|_| Self::Text(text.to_owned()))
    }

    /// With the keys of each object in order, so that equal values are written alike.
    pub fn sorted(self) -> Self {
        match self {
            Self::Object(members) => {
                let mut members = Vec::from_iter(
                    members
                        .into_iter()
                        .map(|(key, value)| (key, value.sorted())),
                );
                members.sort_by(|a, b| a.0.cmp(&b.0));
                Self::Object(members)
            }
            Self::Array(items) => Self::Array(items.into_iter().map(Self::sorted).collect()),
            other => other,
        }
    }

    /// The first key that some object has twice.
    pub fn repeated_key(&self) -> Option<&str> {
        match self {
            Self::Object(members) => {
                let mut seen = HashSet::new();
                members
                    .iter()
                    .find_map(|(key, value)| match seen.insert(key) {
                        true => value.repeated_key(),
                        false => Some(key.as_str()),
                    })
            }
            Self::Array(items) => items.iter().find_map(Self::repeated_key),
            _ => None,
        }
    }
}

/// Equal in meaning: white space, escapes and the order of keys do not count.
impl PartialEq for Tree {
    fn eq(&self, other: &Self) -> bool {
        fn sorted(members: &[(String, Tree)]) -> Vec<&(String, Tree)> {
            let mut members: Vec<_> = members.iter().collect();
            members.sort_by(|a, b| a.0.cmp(&b.0));
            members
        }
        match (self, other) {
            (Self::Object(a), Self::Object(b)) => sorted(a) == sorted(b),
            (Self::Array(a), Self::Array(b)) => a == b,
            (Self::Text(a), Self::Text(b)) => a == b,
            (Self::Literal(a), Self::Literal(b)) => a.get() == b.get(),
            _ => false,
        }
    }
}

impl Serialize for Tree {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Object(members) => serializer.collect_map(members.iter().map(|(k, v)| (k, v))),
            Self::Array(items) => serializer.collect_seq(items),
            Self::Text(text) => serializer.serialize_str(text),
            Self::Literal(raw) => raw.serialize(serializer),
        }
    }
}

/// A JSON string, even one with half a surrogate pair, which JSON allows and Rust does not.
struct Lossy(String);

impl<'de> Deserialize<'de> for Lossy {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct AnyString;

        impl Visitor<'_> for AnyString {
            type Value = Lossy;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a string")
            }

            fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<Lossy, E> {
                Ok(Lossy(String::from_utf8_lossy(bytes).into_owned()))
            }
        }

        deserializer.deserialize_bytes(AnyString)
    }
}

/// The members of a JSON object in their order, each with its name read as an `N`.
pub struct Members<'a, N>(pub Vec<(N, &'a RawValue)>);

impl<'de, N: Deserialize<'de>> Deserialize<'de> for Members<'de, N> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct InOrder<N>(PhantomData<N>);

        impl<'de, N: Deserialize<'de>> Visitor<'de> for InOrder<N> {
            type Value = Members<'de, N>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                let members = std::iter::from_fn(|| map.next_entry().transpose());
                members.collect::<Result<_, _>>().map(Members)
            }
        }

        deserializer.deserialize_map(InOrder(PhantomData))
    }
}

/// A struct written as a JSON object. Left alone, serde would also fill it from an array.
pub struct Object<T>(pub T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Object<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct OnlyMap<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for OnlyMap<T> {
            type Value = T;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a JSON object")
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<T, A::Error> {
                T::deserialize(MapAccessDeserializer::new(map))
            }
        }

        deserializer.deserialize_map(OnlyMap(PhantomData)).map(Self)
    }
}

/// For `deserialize_with`: an object, or null.
pub fn optional_object<'de, D, T>(deserializer: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de>,
{
    Ok(Option::<Object<T>>::deserialize(deserializer)?.map(|object| object.0))
}

/// For `deserialize_with`: null means the same as leaving the field out.
pub fn null_as_default<'de, D, T>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de> + Default,
{
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn raw(text: &str) -> Raw {
        Raw::parse(text).unwrap()
    }

    #[test]
    fn numbers_keep_their_digits() {
        let text = r#"{"b":12345678901234567890123,"a":[1.0,1e999]}"#;
        assert_eq!(Raw::of(&raw(text).tree()).get(), text);
    }

    #[test]
    fn a_key_is_repeated_however_it_is_escaped() {
        let tree = raw(r#"[{"x":{"a":1,"\u0061":2}}]"#).tree();
        assert_eq!(tree.repeated_key(), Some("a"));
        let halves = raw(r#"{"\ud800":{"a":"\udc00","a":1}}"#).tree();
        assert_eq!(halves.repeated_key(), Some("a"));
    }

    #[test]
    fn brackets_in_strings_are_not_depth() {
        assert_eq!(raw(r#"[{"a":"\"[[[["}]"#).depth(), 2);
    }
}
