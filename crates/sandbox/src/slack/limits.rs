//! Block Kit's documented limits. Lengths are in UTF-16 units, the strictest reading of
//! "characters". A block or element that the page cannot draw is refused too.

use std::collections::HashSet;

use serde_json::Value;

/// The error says where the fault is and which limit it breaks.
type Checked = Result<(), String>;

pub(super) fn length(text: &str) -> usize {
    text.encode_utf16().count()
}

pub fn check_message_blocks(blocks: &Value) -> Checked {
    check_blocks(blocks, 50)
}

/// Checks a modal or a Home tab.
pub fn check_view(view: &Value) -> Checked {
    check_blocks(&view["blocks"], 100)?;
    optional(view, "private_metadata", 3000, maybe_empty)?;
    optional(view, "callback_id", 255, maybe_empty)?;
    match view["type"].as_str() {
        Some("home") => Ok(()),
        Some("modal") => {
            plain_text(view, "title", 24)?;
            optional(view, "close", 24, plain_text)?;
            let mut blocks = view["blocks"].as_array().into_iter().flatten();
            if blocks.any(|block| block["type"] == "input") {
                plain_text(view, "submit", 24)
            } else {
                optional(view, "submit", 24, plain_text)
            }
        }
        _ => Err("type: must be modal or home".into()),
    }
}

fn check_blocks(blocks: &Value, most: usize) -> Checked {
    each_of(blocks, "blocks", 0, most, block)?;
    unique(blocks, "block_id")
}

fn block(block: &Value) -> Checked {
    optional(block, "block_id", 255, string)?;
    match block["type"].as_str().unwrap_or_default() {
        "divider" => Ok(()),
        "header" => plain_text(block, "text", 150),
        "markdown" => string(block, "text", 12_000),
        "section" => section(block),
        "context" => each(block, "elements", 10, |item| text_object(item, 3000)),
        "actions" => {
            each(block, "elements", 25, control)?;
            unique(&block["elements"], "action_id")
        }
        "input" => {
            plain_text(block, "label", 2000)?;
            optional(block, "hint", 2000, plain_text)?;
            within("element", input(&block["element"]))
        }
        "rich_text" => each(block, "elements", usize::MAX, rich_text),
        other => Err(format!("type: unsupported block {other:?}")),
    }
}

fn section(block: &Value) -> Checked {
    if block["fields"].is_null() {
        any_text(block, "text", 3000)?;
    } else {
        optional(block, "text", 3000, any_text)?;
        each(block, "fields", 10, |field| text_object(field, 2000))?;
    }
    match &block["accessory"] {
        Value::Null => Ok(()),
        accessory => within("accessory", control(accessory)),
    }
}

fn control(element: &Value) -> Checked {
    optional(element, "action_id", 255, string)?;
    optional(element, "placeholder", 150, plain_text)?;
    if let Some(dialog) = element.get("confirm") {
        within("confirm", confirm(dialog))?;
    }
    match element["type"].as_str().unwrap_or_default() {
        "button" => {
            plain_text(element, "text", 75)?;
            optional(element, "value", 2000, string)?;
            optional(element, "url", 3000, string)?;
            match element["style"].as_str() {
                None | Some("primary" | "danger") => Ok(()),
                Some(_) => Err("style: must be primary or danger".into()),
            }
        }
        "overflow" => options(element, 5),
        "static_select" => options(element, 100),
        "radio_buttons" => options(element, 10),
        other => Err(format!("type: unsupported element {other:?}")),
    }
}

fn confirm(dialog: &Value) -> Checked {
    plain_text(dialog, "title", 100)?;
    any_text(dialog, "text", 300)?;
    plain_text(dialog, "confirm", 30)?;
    plain_text(dialog, "deny", 30)
}

fn options(element: &Value, most: usize) -> Checked {
    each(element, "options", most, |option| {
        any_text(option, "text", 75)?;
        optional(option, "description", 75, any_text)?;
        string(option, "value", 150)
    })?;
    unique(&element["options"], "value")
}

fn input(element: &Value) -> Checked {
    match element["type"].as_str() {
        Some("plain_text_input") => {
            optional(element, "action_id", 255, string)?;
            optional(element, "placeholder", 150, plain_text)?;
            optional(element, "initial_value", 3000, maybe_empty)?;
            let too_high = |key: &&str| element[*key].as_u64().is_some_and(|bound| bound > 3000);
            match ["min_length", "max_length"].into_iter().find(too_high) {
                Some(key) => Err(format!("{key}: must be 3000 at most")),
                None => Ok(()),
            }
        }
        Some("button" | "overflow") => Err("type: not an input".into()),
        _ => control(element),
    }
}

fn rich_text(part: &Value) -> Checked {
    match part["type"].as_str().unwrap_or_default() {
        "rich_text_list" => each(part, "elements", usize::MAX, rich_text),
        "rich_text_section" | "rich_text_quote" => each(part, "elements", usize::MAX, span),
        "rich_text_preformatted" => each(part, "elements", usize::MAX, |child| match child["type"]
            .as_str()
        {
            Some("text" | "link") => span(child),
            _ => Err("type: must be text or link".into()),
        }),
        other => Err(format!("type: unsupported rich text {other:?}")),
    }
}

fn span(span: &Value) -> Checked {
    let needed = match span["type"].as_str().unwrap_or_default() {
        "text" => "text",
        "link" => "url",
        "user" => "user_id",
        "usergroup" => "usergroup_id",
        "channel" => "channel_id",
        "broadcast" => "range",
        "emoji" => "name",
        "date" => "format",
        other => return Err(format!("type: unsupported rich text element {other:?}")),
    };
    string(span, needed, usize::MAX)
}

fn text_object(object: &Value, most: usize) -> Checked {
    match object["type"].as_str() {
        Some("plain_text") if !object["verbatim"].is_null() => Err("verbatim: mrkdwn only".into()),
        Some("mrkdwn") if !object["emoji"].is_null() => Err("emoji: plain_text only".into()),
        Some("plain_text" | "mrkdwn") => string(object, "text", most),
        _ => Err("type: must be plain_text or mrkdwn".into()),
    }
}

fn any_text(parent: &Value, key: &str, most: usize) -> Checked {
    within(key, text_object(&parent[key], most))
}

fn plain_text(parent: &Value, key: &str, most: usize) -> Checked {
    if parent[key]["type"] != "plain_text" {
        return Err(format!("{key}: must be a plain_text object"));
    }
    any_text(parent, key, most)
}

fn string(parent: &Value, key: &str, most: usize) -> Checked {
    if parent[key] == "" {
        return Err(format!("{key}: must not be empty"));
    }
    maybe_empty(parent, key, most)
}

fn maybe_empty(parent: &Value, key: &str, most: usize) -> Checked {
    match parent[key].as_str().map(length) {
        None => Err(format!("{key}: must be a string")),
        Some(found) if found > most => Err(format!("{key}: {found} characters, over {most}")),
        Some(_) => Ok(()),
    }
}

fn optional(
    parent: &Value,
    key: &str,
    most: usize,
    check: fn(&Value, &str, usize) -> Checked,
) -> Checked {
    if parent[key].is_null() {
        return Ok(());
    }
    check(parent, key, most)
}

fn each(parent: &Value, key: &str, most: usize, check: fn(&Value) -> Checked) -> Checked {
    each_of(&parent[key], key, 1, most, check)
}

fn each_of(
    list: &Value,
    name: &str,
    least: usize,
    most: usize,
    check: fn(&Value) -> Checked,
) -> Checked {
    let Some(items) = list.as_array().filter(|items| items.len() >= least) else {
        return Err(format!("{name}: must be a list of {least} or more"));
    };
    if items.len() > most {
        return Err(format!("{name}: {} items, over {most}", items.len()));
    }
    items.iter().enumerate().try_for_each(|(index, item)| {
        check(item).map_err(|fault| format!("{name}/{index}/{fault}"))
    })
}

fn unique(list: &Value, key: &str) -> Checked {
    let mut seen = HashSet::new();
    let items = list.as_array().into_iter().flatten();
    let mut values = items.filter_map(|item| item[key].as_str());
    match values.find(|value| !seen.insert(*value)) {
        Some(value) => Err(format!("{key}: {value:?} is used twice")),
        None => Ok(()),
    }
}

fn within(key: &str, checked: Checked) -> Checked {
    checked.map_err(|fault| format!("{key}/{fault}"))
}
