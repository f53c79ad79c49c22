//! Reads what an MCP client sends, and words the replies that the proxy makes itself.
//!
//! The server parses each message again, with a parser that we do not know. So whatever two parsers
//! could read in two ways is refused.

use std::collections::HashMap;

use pausegate_wire::json::Raw;
use serde::Serialize;
use serde_json::json;

pub const LARGEST_MESSAGE: usize = 64 << 20;
const DEEPEST: usize = 256;
const CALL: &str = "tools/call";

const PARSE_ERROR: i32 = -32700;
const INVALID_REQUEST: i32 = -32600;
const INVALID_PARAMS: i32 = -32602;

pub type Fields = HashMap<String, Raw>;

pub fn fields(object: Option<&Raw>) -> Fields {
    let read = object.and_then(|object| serde_json::from_str(object.get()).ok());
    read.unwrap_or_default()
}

pub fn text(value: Option<&Raw>) -> Option<String> {
    serde_json::from_str(value?.get()).ok()
}

/// The same for the same value, however it was written.
pub fn canonical(value: &Raw) -> String {
    Raw::of(&value.tree().sorted()).get().into()
}

pub struct Message {
    /// As it was written, but on one line.
    pub raw: Raw,
    pub id: Option<Raw>,
    pub method: Option<String>,
    pub kind: Kind,
}

pub enum Kind {
    Call(Call),
    /// A `tools/list`, with its id.
    List(Raw),
    /// With the id of the request to cancel.
    Cancel(Raw),
    Other,
}

#[derive(Clone)]
pub struct Call {
    raw: Raw,
    pub id: Raw,
    pub tool: String,
    /// `{}` if it has none.
    pub args: Raw,
    /// Whether it uses a version of the protocol that has no handshake.
    pub is_modern: bool,
    /// Set if it answers an `input_required` result, with the `requestState` that it sends back.
    pub resumes: Option<Option<String>>,
}

/// A message that is not relayed.
pub struct Rejection {
    id: Raw,
    code: i32,
    why: String,
}

impl Rejection {
    pub fn new(id: Option<&Raw>, code: i32, why: impl Into<String>) -> Self {
        let (id, why) = (id.cloned().unwrap_or_else(Raw::null), why.into());
        Self { id, code, why }
    }

    pub fn too_large() -> Self {
        Self::new(
            None,
            INVALID_REQUEST,
            format!("it is over {} MiB", LARGEST_MESSAGE >> 20),
        )
    }

    pub fn id_in_use(id: &Raw) -> Self {
        Self::new(
            Some(id),
            INVALID_REQUEST,
            "a call with this id is still waiting",
        )
    }

    pub fn reply(&self) -> String {
        let message = format!("Pausegate did not relay this message: {}", self.why);
        reply(
            &self.id,
            "error",
            &json!({"code": self.code, "message": message}),
        )
    }
}

fn reply(id: &Raw, kind: &str, body: &impl Serialize) -> String {
    format!(
        r#"{{"jsonrpc":"2.0","id":{},"{kind}":{}}}"#,
        id.get(),
        Raw::of(body).get()
    )
}

impl Message {
    pub fn read(bytes: &[u8]) -> Result<Self, Rejection> {
        let not_json =
            |why: String| Rejection::new(None, PARSE_ERROR, format!("it is not JSON: {why}"));
        let source = str::from_utf8(bytes).map_err(|error| not_json(error.to_string()))?;
        let mut raw = Raw::parse(source).map_err(|error| not_json(error.to_string()))?;
        // In JSON these are white space, but a server that reads lines would end one there, and take
        // what follows for a message of its own.
        if raw.get().contains(['\r', '\n']) {
            raw = Raw::parse(&raw.get().replace(['\r', '\n'], " "))
                .map_err(|error| not_json(error.to_string()))?;
        }
        let invalid = |why: &str| Rejection::new(None, INVALID_REQUEST, why);
        if raw.nests_deeper_than(DEEPEST) {
            return Err(invalid("it nests too deeply"));
        }
        let Ok(batch) = serde_json::from_str::<Vec<Raw>>(raw.get()) else {
            return Self::read_one(raw);
        };
        for member in batch {
            if let Kind::Call(_) | Kind::Cancel(_) = Self::read_one(member)?.kind {
                return Err(invalid(
                    "send each call and each cancellation by itself, not in a batch",
                ));
            }
        }
        Ok(Self {
            raw,
            id: None,
            method: None,
            kind: Kind::Other,
        })
    }

    fn read_one(raw: Raw) -> Result<Self, Rejection> {
        let top: Fields = serde_json::from_str(raw.get())
            .map_err(|_| Rejection::new(None, INVALID_REQUEST, "it is not a JSON object"))?;
        let id = top.get("id").filter(|id| {
            id.get()
                .starts_with(|c: char| c.is_ascii_digit() || "\"-".contains(c))
        });
        // The id of a response is the server's, and an error with it would fail some other request.
        let reject =
            |code, why: &str| Rejection::new(id.filter(|_| top.contains_key("method")), code, why);
        if raw.tree().repeated_key().is_some() {
            return Err(reject(INVALID_REQUEST, "an object in it has a key twice"));
        }
        let method = text(top.get("method"));
        if top.contains_key("method") != method.is_some()
            || has_lookalike(top.keys(), &["id", "method", "params"])
            || has_lookalike(method.iter(), &[CALL])
        {
            return Err(reject(
                INVALID_REQUEST,
                "its method or one of its keys is misspelled",
            ));
        }

        let params = || fields(top.get("params"));
        let kind = match (method.as_deref(), id) {
            (Some(CALL), None) => return Err(reject(INVALID_REQUEST, "a call needs an id")),
            (Some(CALL), Some(id)) => {
                Kind::Call(Call::read(&raw, id, &params()).ok_or_else(|| {
                    reject(
                        INVALID_PARAMS,
                        "a call needs a `name`, and `arguments` that are an object",
                    )
                })?)
            }
            (Some("tools/list"), Some(id)) => Kind::List(id.clone()),
            (Some("notifications/cancelled"), _) => params()
                .remove("requestId")
                .map_or(Kind::Other, Kind::Cancel),
            _ => Kind::Other,
        };
        Ok(Self {
            raw,
            id: id.cloned(),
            method,
            kind,
        })
    }
}

/// Some parsers match names without case, or end them at a zero byte.
fn has_lookalike<'a>(mut found: impl Iterator<Item = &'a String>, names: &[&str]) -> bool {
    found.any(|name| {
        let folded = name
            .split('\0')
            .next()
            .unwrap_or("")
            .trim()
            .to_uppercase()
            .to_lowercase();
        folded != *name && names.contains(&folded.as_str())
    })
}

impl Call {
    fn read(raw: &Raw, id: &Raw, params: &Fields) -> Option<Self> {
        let args = params.get("arguments").filter(|args| args.get() != "null");
        let args = args.cloned().unwrap_or_else(|| Raw::of(&json!({})));
        if has_lookalike(params.keys(), &["name", "arguments"]) || !args.get().starts_with('{') {
            return None;
        }
        let resumes = params.contains_key("requestState") || params.contains_key("inputResponses");
        Some(Self {
            raw: raw.clone(),
            id: id.clone(),
            tool: text(params.get("name")).filter(|name| !name.trim().is_empty())?,
            args,
            is_modern: fields(params.get("_meta"))
                .contains_key("io.modelcontextprotocol/protocolVersion"),
            resumes: resumes.then(|| text(params.get("requestState"))),
        })
    }

    /// The message for the server: the client's own, or the same with an approver's arguments.
    pub fn to_forward(&self, edit: Option<&Raw>) -> Raw {
        let Some(edit) = edit else {
            return self.raw.clone();
        };
        let mut top = fields(Some(&self.raw));
        let mut params = fields(top.get("params"));
        params.insert("arguments".into(), Raw::of(&edit.tree()));
        top.insert("params".into(), Raw::of(&params));
        Raw::of(&top)
    }

    /// A result and not a protocol error, so that the model reads it. It must be marked as an error,
    /// or clients check it against the tool's output schema.
    pub fn not_run(&self, why: &str) -> String {
        let text = format!("Pausegate: {why}");
        let mut result = json!({"content": [{"type": "text", "text": text}], "isError": true});
        if self.is_modern {
            result["resultType"] = "complete".into();
        }
        reply(&self.id, "result", &result)
    }
}
