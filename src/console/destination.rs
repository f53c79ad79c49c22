//! Where a person may be sent after signing in.

use super::failure::{Failure, PageResult};

const INBOX: &str = "/console";
/// It travels in a cookie.
const LONGEST: usize = 1500;

/// The page to go on to, unless `next` is an address outside the console.
pub fn checked(next: &str) -> PageResult<&str> {
    let (path, query) = next.split_once('?').unwrap_or((next, ""));
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/-".contains(c);
    let is_ours = (path == INBOX || path.starts_with("/console/"))
        && path.chars().all(is_plain)
        && query.chars().all(|c| c.is_ascii_graphic());
    if !is_ours && !next.is_empty() {
        return Err(Failure::bad_request(
            "the link's return address is outside the console, so it was refused",
        ));
    }
    let is_a_way_in = path.starts_with("/console/sign-") || path.starts_with("/console/oidc/");
    Ok(
        match next.is_empty() || is_a_way_in || next.len() > LONGEST {
            true => INBOX,
            false => next,
        },
    )
}

/// The same, with the inbox in place of an outside address.
pub fn or_inbox(next: &str) -> &str {
    checked(next).unwrap_or(INBOX)
}
