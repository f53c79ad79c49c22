//! Tokens that need no name, because their format gives them away.
//!
//! No token takes a blank, a quote or an operator, so none can hide a command.

use std::{ops::Range, sync::LazyLock};

use pausegate_wire::text::pattern;
use regex::{Match, Regex};

use super::{
    names::{self, is_among},
    random::{has_both_cases, is_random, is_scrambled},
    work,
};

/// Nothing but a token starts like this. Each is a regular expression.
const SURE_PREFIXES: &str = r"
    xox[a-z](?:\.xox[a-z])?- xapp- gh[pousr]_ github_pat_ GR1348941 GOCSPX- ya29\. AIza
    gl(?:pat|rt|dt|ptt|cbt|ffct|ft|imt|agent|oas|soat|wt)- glsa_ glc_ pypi-Ag dckr_(?:pat|oat)_
    sk-(?:proj|ant|svcacct|admin|or|lf)- [sr]k_(?:live|test|prod)_ whsec_ lsv2_(?:pt|sk)_
    hv[sbr]\. tskey-[a-z]+- AGE-SECRET-KEY- lin_api_ do[opr]_v1_ shp(?:at|ca|pa|ss)_ sbp_
    sb_secret_ SG\. dp\.(?:ct|pt|sa|said|scim|audit|st(?:\.[a-z0-9_-]{2,35})?)\. dt0[a-z]0[0-9]\.
    sq0(?:atp|csp)- pscale_(?:tkn|pw|oauth)_ xkeysib- xsmtpsib- sntry[su]_ SWM(?:TKN|KEY)-
    PMAK- NR(?:AK|II|IQ|RA|JS|AA)- FLWSECK(?:_TEST)?- CLOJARS_ CFPAT- CCIP(?:AT|RJ)_ ATATT3 ATCTT3
    rubygems_ shippo_(?:live|test)_ duffel_(?:live|test)_ amzn\.mws\. ops_eyJ sha256~ p8e-
    access-(?:production|development|sandbox)- signkey-[a-z]+- APP_USR- RGAPI- AstraCS: aact_
    rzp_(?:live|test)_ ory_[a-z]{2,3}_ sm_[aps]at_ AIK_(?:CI|SECRET)_ ovsx[ap]t_ fm[12][ar]?_ fo1_ tk-us- sgp_ bkua_ dnkey- pnu_ HRKU-
    xa[ap]t- dvc_server_ (?:SB-)?Mid-server- configcat-sdk-1/ sec-c- LS0tLS1CRUdJTiB(?:SU0EgUF|QUkl|FQyB|PUEV)";

/// Names start like this too, so what follows must be random.
const LIKELY_PREFIXES: &str = r"
    sk[-_] npm_ hf_ api_org_ gsk_ r8_ xai- pplx- ntn_ fc- fw_ csk- tvly- nvapi- pcsk_ jina_
    aio_ e2b_ cr- ph[xasr]_ pul- rdme_ rnd_ nfp_ napi_ vc[pikar]_ sl\.(?:u\.)? s\. tfp_ squ_ sq[ap]_
    pts_ ico- s-s4t2(?:ud|af)- zpka_ rpa_ llx- dub_ xau_ tr_(?:dev|prod|stg)_ ddp_ cog_ aks_ API-
    live_ fio-u- pat- waka_ lip_ wrk_ bt_ figd_ dapi LTAI AKCp cmVmd ABSK EAA[A-Z] EZ[AT]K IGQV
    AQVN cflt cio ATBB BBDC- eyJrIjoi ZXlK v1\.0- 1//0 1000\. dvc_ pdl_ hxtp_ ts_ m0- mlsn\.
    oy2 4b1d bpk- cnvca 3MVG9 ucat_ slk_ rootly_ BSA ak_ PRD- MINIMAX-";

/// Formats that have more to them than a prefix. Where one has a group, only that is hidden.
const FORMATS: &[&str] = &[
    r"(?:AKIA|ASIA|ABIA|ACCA|LSIA|A3T[A-Z0-9])[A-Z0-9]{16}",
    r"ey[IJ][A-Za-z0-9_-]{8,}=*\.[A-Za-z0-9_-]{8,}=*(?:\.[A-Za-z0-9_-]*){1,3}",
    r"A3-[A-Z0-9]{6}(?:-[A-Z0-9]{5,11}){4,5}",
    r"SK[0-9a-fA-F]{32}",
    r"re_[A-Za-z0-9]{8}_[A-Za-z0-9]{24}",
    r"[A-Za-z0-9]{6}_[A-Za-z0-9]{29}_mmk",
    r"[0-9a-f]{32}\.[A-Za-z0-9]{16}(?-u:\b)",
    r"00D[A-Za-z0-9]{12}![A-Za-z0-9._]{40,}",
    r"[A-Za-z0-9+/]{33,76}(?:JQQJ99|\+A(?:CR|St|Bb|Eh))[A-Za-z0-9+/]{4,26}=*",
    r"[0-9]{1,16}\|([A-Za-z0-9_-]{27,})",
    r"[0-9a-f]{32}-us[0-9]{1,2}",
    r"[0-9a-f-]{36}:fx",
    r"pat[A-Za-z0-9]{14}\.[0-9a-f]{64}",
    r"[A-Za-z0-9]{6,14}\.atlasv1\.[A-Za-z0-9_=-]{30,}",
    r"[A-Za-z0-9_~.]{3}[0-9]Q~[A-Za-z0-9_~.-]{31,34}",
    r"[A-Za-z0-9_-]{11,22}:APA91b[A-Za-z0-9_-]{30,}",
    r"[MNO][A-Za-z0-9_-]{23,25}\.[A-Za-z0-9_-]{6}\.[A-Za-z0-9_-]{27,}",
    r"(?:bot)?[0-9]{6,12}:(AA[A-Za-z0-9_-]{30,})",
    r"hooks\.slack\.com/[a-z]+/([A-Za-z0-9/+]{20,})",
    r"discord(?:app)?\.com/api/webhooks/[0-9]+/([A-Za-z0-9_-]{20,})",
    r"office\.com/webhook(?:b2)?/([0-9a-zA-Z@-]{36,}/IncomingWebhook/[0-9A-Za-z/_-]+)",
    r"hooks\.zapier\.com/hooks/catch/[0-9]+/([A-Za-z0-9]+)",
    r"api\.telegram\.org/bot[0-9]+:([A-Za-z0-9_-]{20,})",
    r"azurewebsites\.net/[A-Za-z0-9/_-]+\?code=([A-Za-z0-9_/+=%-]{20,})",
    r"(?:infura\.io/v3|alchemy(?:api\.io|\.com)/v2)/([A-Za-z0-9_-]{20,})",
    r"https?://([A-Za-z0-9_-]{20,}):?@",
    r"_?[a-z_]+_session=([A-Za-z0-9%]{24,})",
    r"[a-z_]+:([A-Za-z0-9_.!#%^+=-]+)@tcp\(",
];

/// In a prefix that is not listed, these make a token of anything random that follows.
const TELLING: &str = "sk pat tok token secret sec key apikey";
const TELLING_ENDS: [&str; 3] = ["key_", "token_", "_live_"];
/// These do so only where what follows is no hash, as it is in the image tag `api-3f2a…`.
const HINTING: &str = "api live test prod production sandbox auth access";
/// Hashes, public keys and ids that are as long as a token.
const HARMLESS: &str = "sha1 sha256 sha384 sha512 md5 h1 blake2b blake3 pk pub public id cs \
                        chatcmpl msg resp call toolu req request run thread trace txn tx order";

/// The random part of an id, such as Stripe's or a KSUID, is shorter than this.
const SHORTEST_UNLISTED: usize = 30;

/// The start of a word, also after an escaped line break.
const START: &str = r"(?-u:\b|\\[nt])";

static PREFIX: LazyLock<Regex> = LazyLock::new(|| {
    let any = |list: &str| Vec::from_iter(list.split_whitespace()).join("|");
    let (sure, likely) = (any(SURE_PREFIXES), any(LIKELY_PREFIXES));
    pattern(&format!("{START}(?:({sure})|({likely}))"))
});

static FORMAT: LazyLock<Vec<Regex>> = LazyLock::new(|| {
    let format = |source| pattern(&format!("{START}({source})"));
    FORMATS.iter().map(format).collect()
});
/// Without [`START`], the search would track a match from every letter, in too many states to cache.
static ANY_FORMAT: LazyLock<Regex> =
    LazyLock::new(|| pattern(&format!("{START}(?:{})", FORMATS.join("|"))));

/// Up to four short words, each in one case, and the start of what could be the random part.
static UNLISTED: LazyLock<Regex> = LazyLock::new(|| {
    let word = "(?:[a-z][a-z0-9]{0,11}|[A-Z][A-Z0-9]{0,11})[_.-]";
    pattern(&format!("{START}((?:{word}){{1,4}})[A-Za-z0-9_-]{{16}}"))
});

/// As `crypt` writes it: the scheme, its settings, the salt and the hash.
static PASSWORD_HASH: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"\$(?:[156789y]|2[abxy]|apr1|argon2(?:id|i|d))\$(?:[A-Za-z0-9./+=,]{1,64}\$){1,3}([A-Za-z0-9./+]{22,})",
    )
});

/// The tokens of the formats that are listed here.
pub fn listed(text: &str) -> Vec<Range<usize>> {
    let (mut found, mut at) = (Vec::new(), 0);
    if text.len() < 12 {
        return found;
    }
    work::count(text.len());
    while let Some(prefix) = PREFIX.captures_at(text, at) {
        let is_sure = prefix.get(1).is_some();
        let Some(prefix) = prefix.get(1).or(prefix.get(2)) else {
            break;
        };
        at = prefix.end();
        let start = work::first(&text[at..], 128);
        let start = &start[..body_length(start)];
        let has_digit = start.contains(|c: char| c.is_ascii_digit());
        let has_long_part = |least| start.split(['-', '_', '.']).any(|it| it.len() >= least);
        let is_token = match is_sure {
            true => {
                (start.len() >= 10 && (has_digit || has_both_cases(start))) || has_long_part(16)
            }
            false if prefix.as_str().ends_with(['-', '_']) => is_random(start) || has_long_part(24),
            false => start.len() >= 20 && is_random(start),
        };
        // `EAAB…` and its like occur by chance in the middle of base64.
        let is_inside = !is_sure && text[..prefix.start()].ends_with(['+', '/']);
        if is_token && !is_inside {
            at += body_length(&text[at..]);
            found.push(prefix.start()..at);
        }
    }
    if ANY_FORMAT.is_match(text) {
        let matches = FORMAT.iter().flat_map(|format| format.captures_iter(text));
        let tokens = matches.filter_map(|it| it.iter().flatten().last());
        let is_program =
            |it: &Match<'_>| text[..it.start()].ends_with('|') && !is_random(it.as_str());
        found.extend(tokens.filter(|it| !is_program(it)).map(|it| it.range()));
    }
    let hashes = PASSWORD_HASH.captures_iter(text);
    found.extend(
        hashes
            .filter(|it| is_scrambled(&it[1]))
            .map(|it| it.get_match().range()),
    );
    found
}

/// What is built like a token, such as `acme_live_` and a long random part. Most services that
/// issue tokens are in no list.
pub fn unlisted(text: &str) -> Vec<Range<usize>> {
    let (mut found, mut at) = (Vec::new(), 0);
    while let Some(prefix) = UNLISTED.captures_at(text, at).and_then(|it| it.get(1)) {
        at = prefix.end() + body_length(&text[prefix.end()..]);
        let (before, body) = (&text[..prefix.start()], &text[prefix.end()..at]);
        let says = |list| (prefix.as_str().split(['_', '.', '-'])).any(|it| is_among(it, list));
        let is_token = match body.len() {
            _ if says(HARMLESS) || says(names::OTHER_KEYS) => false,
            _ if says(TELLING) || TELLING_ENDS.iter().any(|it| prefix.as_str().ends_with(it)) => {
                is_random(body)
            }
            20.. if says(HINTING) => is_no_hash(body),
            length => length >= SHORTEST_UNLISTED && is_no_hash(body),
        };
        let after = &text.as_bytes()[at..];
        let is_file = before.ends_with(['/', '\\', '+'])
            || matches!(after, [b'/' | b'@' | b'(', ..] | [b'.', b'a'..=b'z', ..]);
        if is_token && !is_file && !follows_id(before) {
            found.push(prefix.start()..at);
        }
    }
    found
}

/// Whether it is random, and no hexadecimal hash or UUID.
fn is_no_hash(body: &str) -> bool {
    let is_long = |part: &&str| part.len() >= 28 && !part.bytes().all(|it| it.is_ascii_hexdigit());
    is_scrambled(body) || body.split(['-', '_']).filter(is_long).any(is_random)
}

/// As in `"session_id": "…"` and `--id …`.
fn follows_id(before: &str) -> bool {
    let before = work::last(before, 48).trim_end_matches([' ', ':', '=', '"', '\'', '\\']);
    names::is_identifying(before.rsplit(' ').next().unwrap_or_default())
}

/// How far the random part of a token reaches. It goes on over a dot or a slash only where more
/// of the same follows, and so not into a host's name or a path.
pub fn body_length(text: &str) -> usize {
    let run = |text: &str, signs: &[u8]| {
        let is_part = |byte: &u8| byte.is_ascii_alphanumeric() || signs.contains(byte);
        text.bytes().take_while(is_part).count()
    };
    let mut end = run(text, b"_-+");
    loop {
        let next = work::first(text.get(end + 1..).unwrap_or_default(), 64);
        let goes_on = match text.as_bytes().get(end) {
            Some(b'.' | b'~' | b':') => {
                let next = &next[..run(next, b"_-.")];
                let has_digit = next.contains(|c: char| c.is_ascii_digit());
                let last = next.trim_end_matches('.').rsplit('.').next();
                last.is_some_and(|it| it.len() >= 6) && (has_digit || is_scrambled(next))
            }
            Some(b'=' | b'%') => is_random(&next[..run(next, b"_-+=%")]),
            Some(b'/') => {
                let length = run(next, b"+/");
                let is_short_end = length < 16 && has_both_cases(&next[..length]);
                is_scrambled(&next[..length]) || is_short_end || next[length..].starts_with('=')
            }
            _ => false,
        };
        if !goes_on {
            work::count(end);
            let padding = text[end..].bytes().take(2).take_while(|it| *it == b'=');
            return end + padding.count();
        }
        end += 1 + run(&text[end + 1..], b"_-+");
    }
}
