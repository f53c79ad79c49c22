//! The one list of names that announce a secret, for fields, flags, headers and assignments.

/// How strongly a name says that its value is a secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Secrecy {
    /// Only a value that looks generated is hidden, as after `--rotate-token`.
    Possible,
    /// A value is hidden unless it is plainly a label, as in `token: USDC`.
    Likely,
    Certain,
    /// The operator listed the name in `[masking] fields`.
    Configured,
}

use Secrecy::{Certain, Configured, Likely, Possible};

/// How a name ends, without case or punctuation. The first that fits counts.
const ENDINGS: &[(Secrecy, &str)] = &[
    (
        Certain,
        "password passwords passwd passphrase requirepass storepass keypass sshpass masterauth \
         apikey apikeys accesskey secretkey privatekey signingkey encryptionkey masterkey \
         accountkey authkey appkey licensekey subscriptionkey clientkey clientsecret \
         secretstring secretvalue accesstoken authtoken apitoken authorization cvv cvc \
         securestring mnemonic seedphrase mysqlpwd dbpwd dbpass",
    ),
    (Likely, "token secret credential credentials cookie pwd"),
    (Possible, "secrets cookies signature"),
];

/// These count only as a whole last word, since `bypass` and `oauth` end in them too.
const LAST_WORDS: &[(Secrecy, &str)] = &[(Likely, "pass pw"), (Possible, "auth sig tokens")];

/// Words after the telling one that change nothing, as in `API_KEY_PROD`.
const SUFFIXES: &str = "confirm confirmation value base hash plain raw data b64 base64 old new \
                        prod production staging dev test live";

/// A name that starts with one of these is usually a switch, as in `--reset-password alice`.
const VERBS: &str = "ask prompt skip use with without show print reset rotate revoke delete \
                     remove generate require expire force is has";

/// Before `token`, these make it a cursor, a currency or a unit of text.
const OTHER_TOKENS: &str = "per page next continuation pagination sync idempotency from to base \
                            quote buy sell input output stop eos bos pad max";

/// Before `_KEY`, these make it the name of something, and no secret.
const OTHER_KEYS: &str = "public s3 object cache primary foreign partition sort idempotency state";

/// Matches part of every name above, so text without a match needs no closer look.
pub const STEMS: &str =
    "pass|pw|secret|token|key|auth|credential|cookie|cv[vc]|sig|secure|mnemonic|phrase";

#[derive(Clone, Debug, Default)]
pub struct Names {
    /// Both are [`squeezed`].
    pub added: Vec<String>,
    pub shown: Vec<String>,
}

/// Whether `word` is one of the words of `list`, in any case.
pub fn is_among(word: &str, list: &str) -> bool {
    list.split(' ').any(|it| it.eq_ignore_ascii_case(word))
}

/// In lower case, and without punctuation.
pub fn squeezed(name: &str) -> String {
    let letters = name.chars().filter(|c| c.is_alphanumeric());
    letters.flat_map(char::to_lowercase).collect()
}

/// Splits at punctuation and at the humps of camel case.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut previous = ' ';
    for c in name.chars() {
        if c.is_uppercase() && previous.is_lowercase() {
            spaced.push(' ');
        }
        spaced.extend(c.to_lowercase());
        previous = c;
    }
    let words = spaced.split(|c: char| !c.is_alphanumeric());
    words.filter(|it| !it.is_empty()).map(Into::into).collect()
}

impl Names {
    /// Whether `[masking] show` exempts this name. Only the whole name counts, so that showing
    /// `token` does not show `access_token`.
    pub fn is_shown(&self, name: &str) -> bool {
        !self.shown.is_empty() && self.shown.contains(&squeezed(name))
    }

    pub fn secrecy(&self, name: &str) -> Option<Secrecy> {
        if self.is_shown(name) {
            return None;
        }
        let mut words = words(name);
        let whole = words.concat();
        if self.added.iter().any(|ending| whole.ends_with(ending)) {
            return Some(Configured);
        }
        // In an environment variable such as `STRIPE_KEY`, though not in a field such as `row_key`.
        if let [.., kind, last] = words.as_slice()
            && (last == "key" && built_in(&words).is_none())
            && !name.contains(char::is_lowercase)
        {
            return (!is_among(kind, OTHER_KEYS)).then_some(Possible);
        }
        let secrecy = loop {
            let last = words.last()?;
            if let Some(secrecy) = built_in(&words) {
                break secrecy;
            }
            // The limit keeps a name made of many suffixes from taking quadratic time.
            let is_suffix = is_among(last, SUFFIXES) || last.bytes().all(|b| b.is_ascii_digit());
            if !is_suffix || words.len() > 12 {
                return None;
            }
            words.pop();
        };
        match words.as_slice() {
            [first, _, ..] if first == "no" => None,
            [.., kind, last] if last.starts_with("token") && is_among(kind, OTHER_TOKENS) => None,
            [first, _, ..] if is_among(first, VERBS) => Some(Possible),
            _ => Some(secrecy),
        }
    }
}

fn built_in(words: &[String]) -> Option<Secrecy> {
    let (whole, last) = (words.concat(), words.last()?);
    let whole = whole.trim_end_matches(|c: char| c.is_ascii_digit());
    let by_ending =
        (ENDINGS.iter()).find(|(_, list)| list.split(' ').any(|it| whole.ends_with(it)));
    let by_word = || LAST_WORDS.iter().find(|(_, list)| is_among(last, list));
    by_ending.or_else(by_word).map(|(secrecy, _)| *secrecy)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_name_has_a_stem() {
        let stems = regex::Regex::new(STEMS).unwrap();
        for (_, list) in ENDINGS.iter().chain(LAST_WORDS) {
            list.split(' ')
                .for_each(|name| assert!(stems.is_match(name), "{name}"));
        }
    }
}
