//! Makes CEL answer "unknown" where it would otherwise guess.
//!
//! Unknown is an error of our own, which CEL's `&&`, `||`, `all` and `exists` pass on exactly where
//! the answer depends on it. The comparisons of a condition are replaced by functions that raise it.

use std::sync::Arc;

use cel::{
    Context, DeclarationError, ExecutionError, IdedExpr, Value,
    common::ast::{CallExpr, EntryExpr, Expr, LiteralValue, operators},
    objects::Opaque,
};
use regex_automata::{Input, hybrid::dfa::DFA};

const UNKNOWN: &str = "@unknown";
const EQUALS: &str = "@equals";
const AMONG: &str = "@among";
const CHOICES: &str = "@choices";
const IS_PARTIAL: &str = "@is_partial";
const TEST_PARTIAL: &str = "@test_partial";
pub const UNREAD: &str = "a part of the call cannot be read before it runs";

type Answer = Result<bool, ExecutionError>;

/// Text of which only the start is known.
#[derive(Debug, PartialEq, Eq)]
struct Partial(String);

impl Opaque for Partial {
    fn runtime_type_name(&self) -> &str {
        "partly known text"
    }
}

pub fn partial(start: String) -> Value {
    Value::Opaque(Arc::new(Partial(start)))
}

fn known_start(value: &Value) -> Option<&str> {
    match value {
        Value::Opaque(value) => Some(&value.downcast_ref::<Partial>()?.0),
        _ => None,
    }
}

pub fn unknown(why: &str) -> ExecutionError {
    ExecutionError::function_error(UNKNOWN, why)
}

/// Why the answer is unknown, if that is what the error means.
pub fn cause(error: &ExecutionError) -> Option<&str> {
    match error {
        ExecutionError::FunctionError { function, message } if function == UNKNOWN => Some(message),
        _ => None,
    }
}

pub fn add_functions(context: &mut Context<'_, '_>) -> Result<(), DeclarationError> {
    context.add_function(EQUALS, |a: Value, b: Value| equals(&a, &b))?;
    context.add_function(AMONG, |item: Value, all: Value| among(&item, &all, false))?;
    context.add_function(CHOICES, |item: Value, all: Value| among(&item, &all, true))?;
    context.add_function(IS_PARTIAL, |value: Value| known_start(&value).is_some())?;
    context.add_function(TEST_PARTIAL, test_partial)
}

/// With `has_partials`, the tests of text are replaced too.
pub fn rewrite(node: &mut IdedExpr, has_partials: bool) {
    let children: Vec<&mut IdedExpr> = match &mut node.expr {
        Expr::Call(call) => (call.target.as_deref_mut().into_iter())
            .chain(&mut call.args)
            .collect(),
        Expr::Comprehension(it) => vec![&mut it.iter_range, &mut it.loop_step, &mut it.result],
        Expr::List(list) => list.elements.iter_mut().collect(),
        Expr::Select(select) => vec![&mut select.operand],
        Expr::Map(map) => (map.entries.iter_mut())
            .flat_map(|entry| match &mut entry.expr {
                EntryExpr::MapEntry(it) => vec![&mut it.key, &mut it.value],
                EntryExpr::StructField(it) => vec![&mut it.value],
            })
            .collect(),
        _ => Vec::new(),
    };
    children
        .into_iter()
        .for_each(|child| rewrite(child, has_partials));

    let (id, Expr::Call(original)) = (node.id, &node.expr) else {
        return;
    };
    let call = |name: &str, args| IdedExpr {
        id,
        expr: Expr::Call(CallExpr {
            func_name: name.into(),
            target: None,
            args,
        }),
    };
    let args = original.args.clone();
    let is_type = |arg: &IdedExpr| matches!(&arg.expr, Expr::Call(it) if it.func_name == "type");
    *node = match (original.func_name.as_str(), &original.target, &args[..]) {
        _ if args.iter().any(is_type) => return,
        (operators::EQUALS, ..) => call(EQUALS, args),
        (operators::NOT_EQUALS, ..) => call(operators::LOGICAL_NOT, vec![call(EQUALS, args)]),
        (operators::IN, _, [_, all]) if matches!(all.expr, Expr::List(_)) => call(CHOICES, args),
        (operators::IN, ..) => call(AMONG, args),
        (name @ ("startsWith" | "contains" | "matches"), Some(text), [part]) if has_partials => {
            let name = IdedExpr {
                id,
                expr: Expr::Literal(LiteralValue::String(name.to_owned().into())),
            };
            let text = text.as_ref();
            let test = call(TEST_PARTIAL, vec![name, text.clone(), part.clone()]);
            call(
                operators::CONDITIONAL,
                vec![call(IS_PARTIAL, vec![text.clone()]), test, node.clone()],
            )
        }
        _ => return,
    };
}

fn kind(value: &Value) -> &'static str {
    match value {
        Value::Int(_) | Value::UInt(_) | Value::Float(_) => "a number",
        Value::String(_) | Value::Opaque(_) => "text",
        Value::Bool(_) => "true or false",
        Value::List(_) => "a list",
        Value::Map(_) => "an object",
        _ => "another kind of value",
    }
}

/// Whether any answer is `wanted`. If none is, one that is unknown leaves that open.
fn any_is(wanted: bool, answers: impl Iterator<Item = Answer>) -> Answer {
    let mut found = Ok(false);
    for answer in answers {
        match answer {
            Ok(answer) if answer == wanted => return Ok(true),
            Ok(_) => {}
            Err(error) => found = Err(error),
        }
    }
    found
}

/// The tool may well take `"true"` for `true`, so values of two kinds are neither equal nor unequal.
fn equals(a: &Value, b: &Value) -> Answer {
    if let Some((start, other)) = (known_start(a).zip(Some(b))).or(known_start(b).zip(Some(a))) {
        return match other {
            Value::String(text) if !text.starts_with(start.trim_end()) => Ok(false),
            _ => Err(unknown(UNREAD)),
        };
    }
    match (a, b) {
        (Value::Null, _) | (_, Value::Null) => Ok(a == b),
        (Value::List(a), Value::List(b)) if a.len() == b.len() => {
            any_is(false, a.iter().zip(b.iter()).map(|(a, b)| equals(a, b))).map(|differs| !differs)
        }
        (Value::Map(a), Value::Map(b)) if a.map.len() == b.map.len() => {
            let pairs =
                (a.map.iter()).map(|(key, a)| b.map.get(key).map_or(Ok(false), |b| equals(a, b)));
            any_is(false, pairs).map(|differs| !differs)
        }
        _ if kind(a) == kind(b) => Ok(a == b),
        _ => Err(unknown(&format!(
            "it compares {} with {}",
            kind(a),
            kind(b)
        ))),
    }
}

/// A list that the condition itself writes out, as in `[true, "true"]`, may mix kinds on purpose.
fn among(item: &Value, all: &Value, is_written_out: bool) -> Answer {
    let candidates: Vec<Value> = match all {
        Value::List(list) => list.to_vec(),
        Value::Map(map) => map.map.keys().map(Value::from).collect(),
        _ => {
            return Err(ExecutionError::ValuesNotComparable(
                item.clone(),
                all.clone(),
            ));
        }
    };
    let is_alike = |it: &&Value| kind(it) == kind(item);
    let is_foreseen = is_written_out && candidates.iter().any(|it| is_alike(&it));
    let compared = candidates.iter().filter(|it| !is_foreseen || is_alike(it));
    any_is(true, compared.map(|it| equals(item, it)))
}

fn test_partial(name: Arc<String>, text: Value, part: Arc<String>) -> Answer {
    let start = known_start(&text).unwrap_or_default();
    let answer = match name.as_str() {
        "startsWith" if start.starts_with(part.as_str()) => Some(true),
        "startsWith" => (!part.starts_with(start)).then_some(false),
        "contains" => start.contains(part.as_str()).then_some(true),
        _ => match_whatever_follows(&part, start),
    };
    answer.ok_or_else(|| unknown(UNREAD))
}

/// Whether a pattern matches, if the start of the text settles that.
fn match_whatever_follows(pattern: &str, start: &str) -> Option<bool> {
    let config = DFA::config().unicode_word_boundary(true);
    let dfa = DFA::builder().configure(config).build(pattern).ok()?;
    let mut cache = dfa.create_cache();
    let mut state = dfa
        .start_state_forward(&mut cache, &Input::new(start))
        .ok()?;
    for byte in start.bytes() {
        state = dfa
            .next_state(&mut cache, state, byte)
            .ok()
            .filter(|it| !it.is_quit())?;
        if state.is_match() || state.is_dead() {
            return Some(state.is_match());
        }
    }
    None
}
