use proptest::{
    collection::vec,
    prelude::*,
    sample::select,
    test_runner::{Config as Cases, RngSeed},
};

use super::*;

fn masked(masker: &Masker, case: &str) -> String {
    match case.strip_prefix("json ") {
        Some(json) => format!("json {}", masker.json(&Raw::parse(json).unwrap()).get()),
        None => masker.text(case).into_owned(),
    }
}

#[test]
fn the_table_of_cases_holds() {
    let cases = include_str!("cases.txt").lines();
    let cases = cases.filter(|line| !line.is_empty() && !line.starts_with('#'));
    let cases: Vec<_> = cases.map(|line| line.replace('⏎', "\n")).collect();
    let with_secrets = cases.iter().filter(|case| case.contains('⟦')).count();
    assert!(with_secrets >= 100 && cases.len() - with_secrets >= 100);

    let (masker, secret) = (Masker::default(), Regex::new("(?s)⟦.*?⟧").unwrap());
    let wrong = cases.iter().filter_map(|case| {
        let shown = masked(&masker, &case.replace(['⟦', '⟧'], ""));
        (shown != secret.replace_all(case, MASK)).then(|| format!("{case:?}\n  is {shown:?}"))
    });
    let wrong: Vec<_> = wrong.collect();
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn json_with_nothing_to_hide_keeps_its_bytes_and_a_secret_number_is_hidden() {
    let masker = Masker::default();
    assert_eq!(
        masked(&masker, r#"json { "a": 1.0 }"#),
        r#"json { "a": 1.0 }"#
    );
    assert_eq!(
        masked(&masker, r#"json {"password":1234}"#),
        r#"json {"password":"[masked]"}"#
    );
}

#[test]
fn the_config_adds_and_exempts_names_in_fields_and_in_text() {
    let config = "fields = ['ssn']\npatterns = ['ACME-[0-9]+']\nshow = ['share_token']";
    let masker: Masker = toml::from_str(config).unwrap();
    for (case, expected) in [
        (
            r#"json {"user_ssn":1,"x":"ACME-77","shareToken":"a1b2c3d4","token":"a1b2c3d4"}"#,
            r#"json {"user_ssn":"[masked]","x":"[masked]","shareToken":"a1b2c3d4","token":"[masked]"}"#,
        ),
        (
            "tool --ssn 078051120 --share-token a1b2c3d4 SHARE_TOKEN=a1b2c3d4",
            "tool --ssn [masked] --share-token a1b2c3d4 SHARE_TOKEN=a1b2c3d4",
        ),
    ] {
        assert_eq!(masked(&masker, case), expected);
    }
    for (config, why) in [
        ("show = ['-']", "needs a letter"),
        ("fields = ['pin']\nshow = ['PIN']", "keep one"),
    ] {
        let error = toml::from_str::<Masker>(config).unwrap_err();
        assert!(error.to_string().contains(why), "{error}");
    }
}

/// Pieces of secrets, of what announces them, and of the syntax around them.
fn fragments() -> impl Strategy<Value = String> {
    const PIECES: &str = "tool ¦curl -u a:¦mysql -p¦ --password ¦ --token=¦PGPASSWORD=¦password: ¦\
        password = ¦ PASSWORD ¦Bearer ¦ -H ¦Cookie: a=¦pg://a:¦@db¦\"password\":¦hunter2¦Zx81qL¦é¦ ¦ ¦\
        '¦'¦\"¦\"¦\\¦#¦=¦,¦$¦;¦ && ¦|¦&¦\n¦>¦<¦$(id)¦`id`¦(¦)¦ reboot¦ eval ¦{¦}";
    let pieces: Vec<_> = PIECES.split('¦').collect();
    vec(select(pieces), 1..12).prop_map(|pieces| pieces.concat())
}

/// The places of the characters that a POSIX shell reads as operators, or as the start of a
/// substitution. `None` if a quote is left open. It shares no code with the scanner under test.
fn operators(text: &str) -> Option<Vec<usize>> {
    let (mut found, mut quote, mut starts_word) = (Vec::new(), None, true);
    let mut characters = text.char_indices();
    while let Some((at, c)) = characters.next() {
        let was_at_start = std::mem::replace(&mut starts_word, false);
        match (quote, c) {
            (Some(open), _) if c == open => quote = None,
            (Some('\''), _) => {}
            (_, '\\') => drop(characters.next()),
            (_, '`') => found.push(at),
            (_, '$') if text[at..].starts_with("$(") => found.push(at),
            (None, '\'' | '"') => quote = Some(c),
            (None, '#') if was_at_start => {
                found.extend(characters.find(|(_, c)| *c == '\n').map(|(at, _)| at));
                starts_word = true;
            }
            (None, ' ') => starts_word = true,
            (None, ';' | '&' | '|' | '<' | '>' | '(' | ')' | '\n') => {
                found.push(at);
                starts_word = true;
            }
            _ => {}
        }
    }
    quote.is_none().then_some(found)
}

proptest! {
    #![proptest_config(Cases {
        cases: 20_000,
        rng_seed: RngSeed::Fixed(11),
        failure_persistence: None,
        ..Cases::default()
    })]

    #[test]
    fn no_operator_or_substitution_ends_up_under_a_mask(text in fragments()) {
        static MASKER: std::sync::LazyLock<Masker> = std::sync::LazyLock::new(Masker::default);
        let masks = MASKER.secrets_in(&text);
        for at in operators(&text).unwrap_or_default() {
            prop_assert!(!masks.iter().any(|mask| mask.contains(&at)), "{}", MASKER.text(&text));
        }
        for mask in masks {
            let hidden = &text[mask];
            prop_assert!(!hidden.contains(['\n', '`']) && !hidden.contains("$("), "{hidden}");
        }
    }
}
