use std::{collections::BTreeMap, sync::Arc};

use super::*;

const LINKS: &str = r#"{"/home/dev/app/docs/notes": "/home/dev/.ssh/id_rsa",
    "/home/dev/app/x/y/shared": "/srv/shared", "/home/dev/app/hooks": "/home/dev/app/.git/hooks"}"#;

fn effects_with(catalog: &Catalog, call: &str, labels: &[(&str, &str)]) -> Effects {
    let labels: BTreeMap<_, _> = labels
        .iter()
        .map(|(k, v)| (k.to_string(), v.to_string()))
        .collect();
    let command = serde_json::json!({"command": call.replace('⏎', "\n")}).to_string();
    let (tool, args) =
        (call.strip_prefix('@').and_then(|it| it.split_once(' '))).unwrap_or(("Bash", &command));
    survey(catalog, tool, args, &labels, &|line| {
        Arc::new(crate::shell::read(line))
    })
}

fn effects(call: &str) -> Effects {
    effects_with(
        &Catalog::default(),
        call,
        &[("cwd", "/home/dev/app"), ("links", LINKS)],
    )
}

#[test]
fn each_case_has_the_effects_of_its_heading() {
    let (mut heading, mut wrong) = ("", Vec::new());
    for line in include_str!("cases.txt")
        .lines()
        .filter(|it| !it.is_empty() && !it.starts_with('#'))
    {
        if let Some(name) = line
            .strip_prefix('[')
            .and_then(|it| it.strip_suffix(']'))
            .filter(|it| !it.contains(' '))
        {
            heading = name;
            continue;
        }
        let found = effects(line);
        let worst = *found.list().last().unwrap();
        let is_right = match heading {
            "pass" => worst < Effect::Build,
            "build" => worst == Effect::Build,
            "ask" => worst > Effect::Build,
            name => found.list().iter().any(|effect| effect.name() == name),
        };
        if !is_right {
            wrong.push(format!("[{heading}] {line}: {:?}", found.why()));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn the_weightiest_effect_is_told_in_a_line() {
    for (call, why) in [
        (
            "ls; cat ../.aws/credentials",
            Some("Reads a credential: ~/.aws/credentials"),
        ),
        (
            "npm test && git push -f",
            Some("Uses the network: git push"),
        ),
        (
            "echo x > /srv/a",
            Some("Writes outside the project: /srv/a"),
        ),
        ("ls > a", None),
    ] {
        assert_eq!(effects(call).why(), why);
    }
}

#[test]
fn nothing_is_inside_when_there_is_no_project() {
    let is_inside = |labels: &[(&str, &str)]| {
        effects_with(&Catalog::default(), "cat a", labels)
            .why()
            .is_none()
    };
    for cwd in [
        "/",
        "/home/dev",
        "/home",
        "/etc/nginx",
        "/home/dev/.config/x",
        "app",
    ] {
        assert!(!is_inside(&[("cwd", cwd), ("home", "/home/dev")]), "{cwd}");
    }
    assert!(!is_inside(&[]));
    assert!(!is_inside(&[
        ("cwd", "/srv/other"),
        ("project", "/srv/app")
    ]));
    assert!(!is_inside(&[("cwd", "/srv/app"), ("links", "unknown")]));
    assert!(is_inside(&[
        ("cwd", "/srv/app/src"),
        ("project", "/srv/app")
    ]));
    assert!(is_inside(&[
        ("cwd", "/tmp/app"),
        ("links", r#"{"/tmp": "/private/tmp"}"#)
    ]));
}

#[test]
fn a_config_adds_to_what_is_known() {
    let catalog: Catalog = toml::from_str(
        r#"
        programs."./scripts/test.sh" = "build"
        programs."acme status|logs" = { effect = "read", does.delete = "--purge" }
        programs."make smoke" = { effect = "build", operands = ["task"] }
        tools."mcp__wiki__get_*" = "read"
        names.secret = ["config/live.toml"]
        "#,
    )
    .unwrap();
    for (call, worst) in [
        ("scripts/test.sh -v", Effect::Build),
        ("acme logs web", Effect::Read),
        ("acme logs --purge", Effect::Delete),
        ("acme deploy", Effect::Unknown),
        ("make smoke", Effect::Build),
        ("make test", Effect::Build),
        ("@mcp__wiki__get_page {}", Effect::Read),
        ("cat config/live.toml", Effect::Secret),
        ("cat .env", Effect::Secret),
    ] {
        let found = effects_with(&catalog, call, &[("cwd", "/srv/app")]);
        assert_eq!(found.list().last(), Some(&worst), "{call}");
    }
    let error = toml::from_str::<Catalog>("programs.a = 'biuld'").unwrap_err();
    assert!(
        error.message().contains("unknown variant `biuld`"),
        "{error}"
    );
}

#[test]
fn a_call_with_too_many_parts_is_unknown() {
    assert!(effects(&"cat a;".repeat(5000)).is_incomplete);
}
