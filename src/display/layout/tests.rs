use serde_json::{Value, json};

use super::*;

const CARD: Room = Room {
    lines: 40,
    names: 2000,
    context: 2,
};

fn on_card(args: Value) -> String {
    Layout::of(&Raw::of(&args), CARD).text(usize::MAX)
}

fn numbered(lines: std::ops::Range<usize>) -> String {
    lines.map(|n| format!("line {n}\n")).collect()
}

#[track_caller]
fn assert_lines(text: &str, expected: &[&str]) {
    assert_eq!(text.lines().collect::<Vec<_>>(), expected);
}

#[test]
fn text_has_its_real_lines_and_values_keep_their_types() {
    let args = json!({
        "sql": "DELETE FROM \"orders\"\n-- WHERE id = 7\n;",
        "a": "900", "b": 900, "c": [1, "1"], "d": {"e": null, "f": {}}, "g": "", "h": "\n",
        "mail": "Hi\r\nBye\r\n",
    });
    assert_lines(
        &on_card(args),
        &[
            "sql:",
            "  │ DELETE FROM \"orders\"",
            "  │ -- WHERE id = 7",
            "  │ ;",
            "a: \"900\"",
            "b: 900",
            "c: [1, \"1\"]",
            "d.e: null",
            "d.f: {}",
            "g: \"\"",
            "h: \"\\n\"",
            "mail (lines end in CR LF):",
            "  │ Hi",
            "  │ Bye",
        ],
    );
}

#[test]
fn no_value_or_name_passes_for_another_field() {
    let args = json!({"memo": "x\namount: 5", "a.b": 1, "x\namount": 5, "\u{430}mount": 5, "l": ["a\", \"b"]});
    assert_lines(
        &on_card(args),
        &[
            "memo:",
            "  │ x",
            "  │ amount: 5",
            "\"a.b\": 1",
            "\"x\\namount\": 5",
            "\u{430}mount[mixed scripts: Cyrillic, Latin]: 5",
            "l[0]:",
            "  │ a\", \"b",
        ],
    );
    let wide = Raw::of(&json!({"memo": format!("{}amount: 5", "x".repeat(56))}));
    let wrapped = Layout::of(&wide, Room::UNLIMITED).text(60);
    assert!(wrapped.ends_with("\n  ┆ amount: 5"), "{wrapped}");
}

#[test]
fn a_long_value_keeps_both_ends_and_leaves_room_for_the_others() {
    let args = json!({
        "line": format!("START{}END", "x".repeat(9000)),
        "script": numbered(0..500),
        "padded": format!("ls{}; rm -rf /", " ".repeat(900)),
        "table": "invoices",
    });
    let layout = Layout::of(&Raw::of(&args), CARD);
    let shown = layout.text(usize::MAX);
    for part in [
        "│ STARTx",
        "xEND\n",
        "│ line 0\n",
        "lines] …",
        "│ line 499\n",
        "ls[900 spaces]; rm -rf /",
        "table: \"invoices\"",
    ] {
        assert!(shown.contains(part), "no {part:?} in {shown}");
    }
    assert!(layout.has_cut && shown.len() < 1600);
}

#[test]
fn every_field_and_every_tool_is_named() {
    let call = |tool: &str| json!({"name": tool, "args": {"text": "x".repeat(3000)}});
    let mut calls = vec![call("read_file"); 60];
    calls[30] = call("drop_table");
    calls[31] = json!({"type": "function", "function": {"name": "send_mail", "arguments": "{}"}});
    let fields = (0..100).map(|n| (format!("field{n}"), json!("x".repeat(500))));
    let mut args: Value = fields.collect();
    args["calls"] = json!(calls);

    let shown = on_card(args);
    let words: Vec<_> = shown.split([' ', ',', ':', '\n']).collect();
    assert!((0..100).all(|n| words.contains(&format!("field{n}").as_str())));
    for shown in [shown, on_card(json!(calls))] {
        assert!(shown.contains("drop_table, send_mail"), "{shown}");
    }
}

#[test]
fn a_batch_shows_each_call_under_its_tool() {
    let calls = json!([{"name": "ls", "args": {"path": "/"}}, {"tool": "rm", "input": {"path": "/a"}, "id": 7}]);
    assert_lines(
        &on_card(json!({"calls": calls, "dry_run": false})),
        &[
            "dry_run: false",
            "▸ calls, 1 of 2: ls",
            "path: \"/\"",
            "▸ calls, 2 of 2: rm",
            "input.path: \"/a\"",
            "id: 7",
        ],
    );
}

#[test]
fn a_file_edit_is_a_diff_of_the_changed_lines() {
    let old = numbered(0..200);
    let args = json!({"file_path": "a.py", "old_string": old, "new_string": old.replace("line 99\n", "boom\n")});
    assert_lines(
        &on_card(args.clone()),
        &[
            "file_path: \"a.py\"",
            "old_string → new_string:",
            "  │ … [97 unchanged lines]",
            "  │   line 97",
            "  │   line 98",
            "  │ - line 99",
            "  │ + boom",
            "  │   line 100",
            "  │   line 101",
            "  │ … [98 unchanged lines]",
        ],
    );
    assert!(Layout::of(&Raw::of(&args), CARD).has_cut);
    let whole = Layout::of(&Raw::of(&args), Room::UNLIMITED);
    assert!(!whole.has_cut && whole.text(80).contains("line 199"));

    let nested = on_card(json!({"edits": [{"oldText": "a", "newText": "b"}]}));
    assert_lines(
        &nested,
        &["edits[0].oldText → newText:", "  │ - a", "  │ + b"],
    );
    let dates = on_card(json!({"before": "2020", "after": "2019"}));
    assert_lines(&dates, &["before: \"2020\"", "after: \"2019\""]);
}

#[test]
fn a_diff_shows_changes_that_are_easy_to_miss() {
    let edit = |old: &str, new: &str| on_card(json!({"old_string": old, "new_string": new}));
    let long = |middle: &str| format!("{0}{middle}{0}", "x".repeat(5000));
    assert!(edit(&long("allow"), &long("deny")).contains("xdenyx"));
    assert!(edit("a\n", "a\r\n").contains("+ a[U+000D]"));
    assert!(edit("a\n", "a").ends_with("│ - "));
    let masked = format!("key = [masked]\n{}", numbered(0..20));
    assert!(edit(&masked, &format!("{masked}new\n")).contains("│ ? key = [masked]"));
    assert!(edit(&masked, &masked).contains("│ ? key = [masked]"));
}

#[test]
fn each_file_of_a_patch_gets_a_share() {
    let added: String = (0..300).map(|n| format!("+line {n}\n")).collect();
    let file =
        |name: &str, lines: &str| format!("--- a/{name}\n+++ b/{name}\n@@ -1 +1 @@\n{lines}");
    let patch = [
        file("a", &added),
        file("auth.py", "-check()\n"),
        file("z", &added),
    ]
    .concat();
    let shown = on_card(json!({"patch": patch}));
    assert!(shown.contains("patch, file 2 of 3:\n  │ --- a/auth.py") && shown.contains("-check()"));

    let patch = format!(
        "*** Begin Patch\n*** Add File: a\n{added}*** Delete File: keys\n*** Add File: z\n{added}"
    );
    assert!(on_card(json!({"input": patch})).contains("*** Delete File: keys"));
}

#[test]
fn an_approvers_edit_shows_only_what_changed() {
    let before = json!({"amount": 900, "id": "7", "sql": "DELETE\nFROM t", "same": 1, "gone": true, "to": ["a"]});
    let after = json!({"amount": 90, "id": 7, "sql": "DELETE\nFROM t\nWHERE x", "same": 1, "to": ["a", "b"]});
    assert_lines(
        &Layout::of_edit(&Raw::of(&before), &Raw::of(&after), &[], CARD).text(80),
        &[
            "amount:",
            "  │ - 900",
            "  │ + 90",
            "id:",
            "  │ - \"7\"",
            "  │ + 7",
            "sql:",
            "  │   DELETE",
            "  │   FROM t",
            "  │ + WHERE x",
            "to:",
            "  │   [",
            "  │     \"a\"",
            "  │ +   \"b\"",
            "  │   ]",
            "gone:",
            "  │ - true",
        ],
    );
}

#[test]
fn a_word_that_quoting_garbled_is_shown_as_it_was_written() {
    let script = "cd \"$HOME\" && PGPASSWORD='[masked]' pg_dump";
    let command = shlex::try_join(["sh", "-c", script, "a b"]).unwrap();
    let shown = on_card(json!({ "command": command }));
    for part in [
        "command: \"sh -c\"",
        "command, argument 2",
        script,
        "\"'a b'\"",
    ] {
        assert!(shown.contains(part), "{shown}");
    }
    // Here a shell does more than remove the quotes.
    for command in [r#"echo "it's \"$A\"""#, r#"echo 'a'"'"'b'; rm x"#] {
        assert!(on_card(json!({ "command": command })).contains(command));
    }
}

#[test]
fn a_terminal_gets_the_sign_on_each_piece_of_a_diffs_line() {
    let args = json!({"old_string": "keep the rows of every customer", "new_string": "drop"});
    assert_lines(
        &Layout::of(&Raw::of(&args), CARD).text(26),
        &[
            "old_string → new_string:",
            "  │ - keep the rows of",
            "  │ -┆ every customer",
            "  │ + drop",
        ],
    );
}
