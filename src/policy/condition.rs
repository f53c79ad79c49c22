//! A route's `when`: a CEL expression over the request.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, LazyLock, OnceLock, atomic::AtomicBool},
};

use cel::{Context, Env, ExecutionError, Program, Value};
use pausegate_wire::json::{Raw, Tree};
use serde::{Deserialize, Serialize};

const VARIABLES: [&str; 6] = ["key", "workflow", "reason", "tool", "args", "labels"];
const COMMANDS: &str = "commands";
const TYPES: [&str; 10] = [
    "int",
    "uint",
    "double",
    "bool",
    "string",
    "bytes",
    "list",
    "map",
    "null_type",
    "type",
];

static CEL: LazyLock<Arc<Env>> = LazyLock::new(|| Arc::new(Env::stdlib()));

/// What a condition can see. Absent fields are empty.
pub struct Facts<'a> {
    pub key: &'a str,
    pub workflow: &'a str,
    pub reason: &'a str,
    pub tool: &'a str,
    pub args: Option<&'a Raw>,
    pub labels: &'a BTreeMap<String, String>,
    /// Whether a yes would run an action, as opposed to answering a question or lifting a hold.
    pub is_gate: bool,
    pub is_hold: bool,
    /// `args` converted once for all the routes that look at it.
    pub converted_args: OnceLock<Value>,
    /// Set once a route's `commands()` has met a line that it cannot read.
    pub has_unread_commands: AtomicBool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Condition {
    source: String,
    program: Arc<Program>,
}

impl Condition {
    /// `None` if it depends on a shell line that `commands()` cannot read. The error names the cause
    /// without quoting values, which could be secrets.
    pub fn holds(&self, facts: &Facts<'_>) -> Result<Option<bool>, String> {
        let mut context = Context::with_env(CEL.clone());
        context.add_variable_from_value("key", facts.key);
        context.add_variable_from_value("workflow", facts.workflow);
        context.add_variable_from_value("reason", facts.reason);
        context.add_variable_from_value("tool", facts.tool);
        let labels: HashMap<String, String> = facts.labels.clone().into_iter().collect();
        context.add_variable_from_value("labels", labels);
        if self.source.contains("args") {
            let args = facts.converted_args.get_or_init(|| {
                let tree = facts.args.map(Raw::tree);
                convert(tree.unwrap_or(Tree::Object(Vec::new())))
            });
            context.add_variable_from_value("args", args.clone());
        }
        if self.source.contains(COMMANDS) {
            (context.add_function(COMMANDS, commands)).map_err(|error| error.to_string())?;
        }
        match self.program.execute(&context) {
            Ok(Value::Bool(holds)) => Ok(Some(holds)),
            Err(ExecutionError::FunctionError { function, .. }) if function == COMMANDS => Ok(None),
            Ok(other) => Err(format!("it gives a {}, not true or false", other.type_of())),
            Err(error) => Err(describe(&error)),
        }
    }

    pub fn source(&self) -> &str {
        &self.source
    }
}

/// It fails on a line that it cannot read, so that `&&` and `||` treat the answer as unknown.
fn commands(line: Value) -> Result<Value, ExecutionError> {
    let read = match line {
        Value::String(line) => super::shell::commands(&line),
        _ => None,
    };
    read.map(Value::from)
        .ok_or_else(|| ExecutionError::function_error(COMMANDS, "the line is not plain"))
}

fn describe(error: &ExecutionError) -> String {
    match error {
        ExecutionError::NoSuchKey(key) => {
            format!("the request has no `{key}`: send it, or guard it with has()")
        }
        ExecutionError::ValuesNotComparable(a, b) => {
            format!("it compares a {} with a {}", a.type_of(), b.type_of())
        }
        ExecutionError::NoSuchOverload(_) | ExecutionError::UndeclaredReference(_) => {
            error.to_string()
        }
        _ => "a value has a type or form that the expression cannot use".into(),
    }
}

fn convert(tree: Tree) -> Value {
    match tree {
        Tree::Object(members) => {
            let members = members
                .into_iter()
                .map(|(key, value)| (key, convert(value)));
            members.collect::<HashMap<_, _>>().into()
        }
        Tree::Array(items) => items.into_iter().map(convert).collect::<Vec<_>>().into(),
        Tree::Text(text) => text.into(),
        Tree::Literal(literal) => {
            let text = literal.get();
            (text.parse().map(Value::Bool).ok())
                .or_else(|| text.parse().map(Value::Int).ok())
                .or_else(|| text.parse().map(Value::Float).ok())
                .unwrap_or(Value::Null)
        }
    }
}

impl From<Condition> for String {
    fn from(condition: Condition) -> Self {
        condition.source
    }
}

impl TryFrom<String> for Condition {
    type Error = String;

    fn try_from(source: String) -> Result<Self, String> {
        let program =
            (CEL.compile(&source)).map_err(|why| format!("it is not valid CEL: {why}"))?;
        let compact: String = source.split_whitespace().collect();
        let bound_by_macro = |name: &str| {
            name.starts_with('@')
                || ["(", ","]
                    .iter()
                    .any(|lead| compact.contains(&format!("{lead}{name},")))
        };
        let unknown = (program.references().variables().into_iter())
            .find(|name| {
                !VARIABLES.contains(name) && !TYPES.contains(name) && !bound_by_macro(name)
            })
            .map(str::to_owned);
        match unknown {
            Some(name) => Err(format!(
                "`{name}` is not known: use {}",
                VARIABLES.join(", ")
            )),
            None => Ok(Self {
                source,
                program: Arc::new(program),
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holds(source: &str, args: Option<&str>) -> Result<bool, String> {
        let args = args.map(|args| Raw::parse(args).unwrap());
        let condition = Condition::try_from(source.to_owned()).unwrap();
        let holds = condition.holds(&Facts {
            key: "etl",
            workflow: "",
            reason: "approval_required",
            tool: "refund",
            args: args.as_ref(),
            labels: &BTreeMap::new(),
            is_gate: true,
            is_hold: false,
            converted_args: OnceLock::new(),
            has_unread_commands: AtomicBool::default(),
        });
        holds.map(Option::unwrap)
    }

    #[test]
    fn integers_and_floats_compare_with_each_other() {
        for (source, amount, expected) in [
            ("args.n > 500", "500.5", true),
            ("args.n > 500.5", "501", true),
            ("args.n == 500", "500.0", true),
            ("args.n in [500]", "500.0", true),
            ("args.n <= 500", "99999999999999999999999", false),
            ("args.n > 500", "1e999", true),
        ] {
            let args = format!(r#"{{"n":{amount}}}"#);
            assert_eq!(
                holds(source, Some(&args)),
                Ok(expected),
                "{source} {amount}"
            );
        }
    }

    #[test]
    fn a_wrong_type_is_an_error_that_does_not_quote_the_value() {
        for source in [
            "args.n > 500",
            "int(args.n) > 5",
            "args.n + 1 > 5",
            "args.n",
            "args.m > 1",
        ] {
            let error = holds(source, Some(r#"{"n":"hunter2"}"#)).unwrap_err();
            assert!(!error.contains("hunter2"), "{error}");
        }
        assert!(holds("args.n > 500", Some(r#"{"n":null}"#)).is_err());
    }

    #[test]
    fn absent_fields_are_empty() {
        let source = r#"workflow == "" && !has(args.n) && !("env" in labels)"#;
        assert_eq!(holds(source, None), Ok(true));
        assert_eq!(holds(r#"tool == "other" && args.n > 1"#, None), Ok(false));
    }

    #[test]
    fn macros_may_bind_their_own_names() {
        let source = "args.rows.exists(row, row > 2) && type(args.rows) == list";
        assert_eq!(holds(source, Some(r#"{"rows":[1,3]}"#)), Ok(true));
    }
}
