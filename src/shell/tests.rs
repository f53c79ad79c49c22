use std::process::Command as Process;

use super::*;

/// Each command's words, with `?` for an unknown one.
fn listed(line: &str) -> Vec<String> {
    let script = read(line);
    assert_eq!(script.doubtful_from, None, "{line:?}");
    let commands = script.commands.iter().filter(|it| !it.words.is_empty());
    let words = |it: &Command| {
        Vec::from_iter(it.words.iter().map(|it| it.value().unwrap_or("?"))).join(" ")
    };
    commands.map(words).collect()
}

#[test]
fn every_command_of_a_line_is_listed() {
    for (line, expected) in [
        ("a && b || c | d\ne & f;", "a, b, c, d, e, f"),
        ("A=1 a > f b 2>&1 # c", "a b"),
        ("'a'\"b\"\\c d\\\ne", "abc de"),
        ("a\n\\b", "a, b"),
        (
            "a $(b `c`) \"$(d)\" <(e) '$(f)'",
            "c, b ?, d, e, a ? ? ? $(f)",
        ),
        ("(a; { b; }) && ! c", "a, b, c"),
        ("if a; then b; elif c; then d; else e; fi", "a, b, c, d, e"),
        ("for f in x y; do a $f/z; done", "a x/z, a y/z"),
        ("while read l; do a \"$l\"; done < f", "read l, a ?"),
        ("X=x; a $X ${X}y $Y ${X%z}", "a x xy ? ?"),
        ("b && X=x; a $X", "b, a ?"),
        ("X='x y'; a $X \"$X\"", "a ? x y"),
        ("a s/{x,y}.rs {1..3} {}", "a s/x.rs s/y.rs ? {}"),
        ("a $HOME/x ~/y", "a ~/x ~/y"),
        ("a <<E | b\n$(c)\nE\nd", "c, a, b, d"),
        ("a <<'E'\n$(c)\nE", "a"),
        ("a -m \"$(cat <<'E'\nit's (so)\nE\n)\"", "cat, a -m ?"),
        ("aws-vault exec p -- a b", "aws-vault exec p -- a b, a b"),
        ("sudo -u x env A=1 a", "sudo -u x env A=1 a, env A=1 a, a"),
        ("timeout -s9 5 a", "timeout -s9 5 a, a"),
        ("a | xargs -n1 b", "a, xargs -n1 b, b ?"),
        ("xargs -I% a x/% y", "xargs -I% a x/% y, a ? y"),
        ("find . -exec a {} \\;", "find . -exec a {} ;, a ?"),
        ("bash -lc 'a; b'", "bash -lc a; b, a, b"),
        ("sh <<E\na\nE", "sh, a"),
        ("eval a b", "eval a b, a b"),
        (
            "[ -f x ] && [[ a < b || $(c) ]]",
            "[ -f x ], c, [[ a b ? ]]",
        ),
    ] {
        assert_eq!(listed(line).join(", "), expected, "{line:?}");
    }
}

#[test]
fn what_could_hide_a_command_is_doubtful() {
    for line in [
        "a 'b",
        "a &&",
        "a\rb",
        "a | sh",
        "sh -c \"a $X\"",
        "eval $X",
        "env -S 'a b'",
        "f() { a; }",
        "a ${X:-$(b)}",
        "a ${X@P}",
        "a $((X))",
        "a `b \\`c\\``",
        "a <<E\n`b`\nE",
        "a <<E\nE\\\n\nb\nE",
        "a &>f b",
        "a >&'$(b)'",
        "a {PATH}>f",
        "IFS=x; a",
        "declare -n X=Y",
        "X=x; while a; do b $X; X=y; done",
        "while a; do cd ..; done",
        "trap a EXIT",
    ] {
        assert!(read(line).doubtful_from.is_some(), "{line:?}");
    }
}

#[test]
fn the_folder_follows_cd() {
    for (line, expected) in [
        ("cd x && a 2>&1 | b", &["./x"][..]),
        ("cd x; a", &[".", "./x"]),
        ("cd x || a", &["."]),
        ("(cd x); a", &["."]),
        ("cd x && cd ../../y && a", &["./../y"]),
        ("cd && a", &["~"]),
        ("cd /x && sh -c 'cd y && a'", &["/x/y"]),
        ("command cd x; a", &[".", "./x"]),
        ("cd $X && a", &[]),
        ("cd - && a", &[]),
    ] {
        assert_eq!(
            read(line).commands.last().unwrap().folders,
            expected,
            "{line:?}"
        );
    }
}

#[test]
fn a_word_keeps_its_place_in_a_nested_script() {
    let line = r#"é; sudo sh -c "K=\"v w\" mysql -p'pä ss' > out""#;
    let script = read(line);
    let command = script.commands.last().unwrap();
    assert_eq!(&line[command.words[1].range.clone()], "-p'pä ss'");
    assert_eq!(command.words[1].text, "-ppä ss");
    assert_eq!(command.assignments[0].value.text, "v w");
    assert_eq!(&line[command.redirections[0].target.range.clone()], "out");
}

#[test]
fn text_that_is_not_shell_is_still_split() {
    let script = read("SELECT f(a, 'b c') FROM t; it's");
    assert_eq!(script.doubtful_from, Some(0));
    let words = script.commands.iter().flat_map(|it| &it.words);
    let words: Vec<_> = words.map(|it| it.text.as_str()).collect();
    assert_eq!(words, ["SELECT", "f", "a,", "b c", "FROM", "t", "it's"]);
}

#[test]
fn only_literal_words_and_simple_operators_are_plain() {
    for line in [
        "  git\t'sta'tus \n",
        "a && b || c | d\ne;",
        "git log HEAD~2 --format=%h 2>&1 | head -5",
        "a '$(x);' 2>/dev/null",
    ] {
        assert!(read(line).is_plain, "{line:?}");
    }
    for line in [
        "",
        ";",
        "a &",
        "a |& b",
        "a $(b)",
        "a > x",
        ">x a",
        "2>&1 a",
        "a 2>&1 x",
        "a 2>/dev/null/../x",
        "a < x",
        "a $X",
        "a *",
        "a ~",
        "a {b,c}",
        "a =rm",
        "X=1 a",
        "X=1",
        "export X",
        "(a)",
        "! a",
        "if a; then b; fi",
        "a # b",
        "a\\\nb",
        "a\rb",
        "a\u{a0}b",
    ] {
        assert!(!read(line).is_plain, "{line:?}");
    }
    assert!(!read(&"a;".repeat(8 << 10)).is_plain);
}

#[test]
fn the_result_grows_no_faster_than_the_line() {
    let nested = (0..12).fold("a".to_owned(), |body, _| {
        format!("for x in 1 2 3 4; do {body}; done")
    });
    for line in [
        "a|".repeat(4090) + "a>a>",
        "$(".repeat(4000),
        "(".repeat(4000) + "a" + &" )".repeat(4000),
        "a&&".repeat(4000) + "a",
        "env ".repeat(2000) + "a",
        "eval ".repeat(2000) + "a",
        "{a,b}".repeat(1000),
        "X=aa;".to_owned() + &"X=$X$X;".repeat(1000),
        nested,
    ] {
        let script = read(&line);
        let values = |it: &Command| {
            it.assignments
                .iter()
                .map(|it| it.value.text.len())
                .sum::<usize>()
        };
        let words = |it: &Command| it.words.iter().map(|it| it.text.len()).sum::<usize>();
        let size: usize = script
            .commands
            .iter()
            .map(|it| words(it) + values(it))
            .sum();
        assert!(
            size < 32 * line.len() + (16 << 10),
            "{size} for {}",
            &line[..20]
        );
    }
}

/// Bash runs each random line that was read without doubt, with stand-ins that write down their
/// arguments. It must run and write nothing that was not listed.
#[test]
fn bash_does_nothing_that_was_not_read() {
    const PIECES: [&str; 56] = [
        "a",
        "b",
        " a",
        " b",
        " a ",
        " b ",
        " ",
        " ",
        " ",
        "\t",
        "\n",
        "\n",
        ";",
        "; ",
        "&&",
        "||",
        "|",
        "&",
        "'",
        "\"",
        "\\",
        "\\\n",
        "=",
        "2>&1",
        ">",
        ">f",
        "2",
        "-x",
        "#",
        "$(",
        "$(b)",
        ")",
        "(",
        "`",
        "`b`",
        "$",
        "$X",
        "${X}",
        ";X=b;",
        "{",
        "}",
        ",",
        "{a,b}",
        " <<E\n",
        " <<'E'\n",
        "\nE\n",
        "E",
        "<<<",
        "$'",
        "! ",
        ";if a; then ",
        "; fi",
        ";for X in a b; do ",
        "; done",
        ";eval ",
        "<",
    ];
    let count = std::env::var("SHELL_LINES").map_or(400, |it| it.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(14);
    let (mut program, mut lines) = (String::new(), Vec::new());
    while lines.len() < count {
        let pieces = (0..random.usize(2..10)).map(|_| PIECES[random.usize(..PIECES.len())]);
        let line = format!("a {}", String::from_iter(pieces));
        let script = read(&line);
        if script.doubtful_from.is_none() {
            let (n, quoted) = (lines.len(), line.replace('\'', r"'\''"));
            program += &format!(
                "(n={n}; eval '{quoted}'; wait; for f in *; do [ -e \"$f\" ] && log '>' \"$f\" && /bin/rm -- \"$f\"; done) </dev/null >&2\n"
            );
            lines.push((line, script));
        }
    }
    let log = r#"log() { local IFS=$'\1'; local all="$n$IFS$*"; printf '%s\0' "${all//$'\n'/$'\2'}" >&9; }
        a() { log a "$@"; }; b() { log b "$@"; }
        command_not_found_handle() { log "$@"; }; PATH=/nowhere; exec 9>&1"#;
    let (folder, file) = (
        tempfile::tempdir().unwrap(),
        tempfile::NamedTempFile::new().unwrap(),
    );
    std::fs::write(&file, format!("{log}\n{program}")).unwrap();
    let output = Process::new("bash")
        .arg(file.path())
        .current_dir(&folder)
        .output();
    let logged = String::from_utf8(output.unwrap().stdout)
        .unwrap()
        .replace('\u{2}', "\n");

    let calls: Vec<_> = logged.split_terminator('\0').collect();
    assert!(calls.len() > lines.len());
    let mut missed = Vec::new();
    for call in calls {
        let ran: Vec<_> = call.split('\u{1}').collect();
        let (line, script) = &lines[ran[0].parse::<usize>().expect(call)];
        let agrees = |words: &[Word], ran: &[&str]| {
            let known: Vec<_> = words.iter().map_while(Word::value).collect();
            known == ran || (known.len() < words.len() && ran.starts_with(&known))
        };
        let was_read = script.commands.iter().any(|command| match ran[1] {
            ">" if ran.len() == 3 && !agrees(&command.words, &ran[1..]) => {
                (command.redirections.iter()).any(|it| {
                    matches!(it.kind, Stream::Write | Stream::Append)
                        && it.target.value().is_none_or(|file| file == ran[2])
                })
            }
            _ => agrees(&command.words, &ran[1..]),
        });
        if !was_read {
            missed.push(format!("{line:?} ran {:?}", &ran[1..]));
        }
    }
    assert!(missed.is_empty(), "{}", missed.join("\n"));
}

#[test]
fn any_text_is_split_as_it_is_written() {
    let text = "a 'b c' $X | d <<E # it's\nx'y\nE\ndon't \"e\"";
    let split = split(text);
    let words = |it: &SplitCommand| Vec::from_iter(it.words.iter().map(|it| &text[it.clone()]));
    let commands = Vec::from_iter(split.commands.iter().map(words));
    assert_eq!(
        commands,
        [&["a", "'b c'", "$X"][..], &["d"], &["don't", "\"e\""]]
    );
    assert_eq!(split.commands[1].piped_from, Some(0));
    let quoted = split.quotations.iter().map(|it| &text[it.inside.clone()]);
    assert_eq!(Vec::from_iter(quoted), ["b c", " it's", "x'y\n", "e"]);
    assert_eq!(split.doubtful_from, text.find("'t "));
}
