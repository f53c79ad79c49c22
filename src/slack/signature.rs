//! Slack's request signature.

use subtle::ConstantTimeEq;

use crate::base::{keyring::hmac_sha256, time::Time};

const WINDOW_SECONDS: u64 = 300;

/// The signature headers of a request that is recent enough.
pub(super) struct Signature {
    timestamp: String,
    digest: [u8; 32],
}

impl Signature {
    pub fn read(timestamp: &str, signature: &str, now: Time) -> Option<Self> {
        let mut digest = [0; 32];
        hex::decode_to_slice(signature.strip_prefix("v0=")?, &mut digest).ok()?;
        (now.seconds().abs_diff(timestamp.parse().ok()?) <= WINDOW_SECONDS).then(|| Self {
            timestamp: timestamp.into(),
            digest,
        })
    }

    /// `body` is as it was received.
    pub fn is_by(&self, secret: &str, body: &[u8]) -> bool {
        let signed = [b"v0:", self.timestamp.as_bytes(), b":", body];
        let expected = hmac_sha256(secret.as_bytes(), &signed);
        expected.ct_eq(&self.digest).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    // The example in Slack's "Verifying requests from Slack".
    const SECRET: &str = "8f742231b10e8888abcd99yyyzzz85a5";
    const SENT: i64 = 1_531_420_618;
    const SIGNATURE: &str = "v0=a2114d57b48eac39b9ad189dd8316235a7b4a8d21a10bd27519666489c69b503";
    const BODY: &str = "token=xyzz0WbapA4vBCDEFasx0q6G&team_id=T1DC2JH3J&team_domain=testteamnow&\
        channel_id=G8PSS9T3V&channel_name=foobar&user_id=U2CERLKJA&user_name=roadrunner&\
        command=%2Fwebhook-collect&text=&response_url=https%3A%2F%2Fhooks.slack.com%2Fcommands%2F\
        T1DC2JH3J%2F397700885554%2F96rGlfmibIGlgcZRskXaIFfN&\
        trigger_id=398738663015.47445629121.803a0bc887a14d10d2c447fce8b6703c";

    fn read_at(seconds: i64) -> Option<Signature> {
        Signature::read(
            &SENT.to_string(),
            SIGNATURE,
            Time::from_millis(seconds * 1000),
        )
    }

    #[test]
    fn the_published_example_verifies_and_nothing_near_it_does() {
        let signature = read_at(SENT).unwrap();
        assert!(signature.is_by(SECRET, BODY.as_bytes()));
        assert!(!signature.is_by(SECRET, format!("{BODY}&").as_bytes()));
        assert!(!signature.is_by(&SECRET[1..], BODY.as_bytes()));
    }

    #[test]
    fn the_window_is_five_minutes_each_way() {
        for (offset, is_inside) in [(-301, false), (-300, true), (300, true), (301, false)] {
            assert_eq!(read_at(SENT + offset).is_some(), is_inside, "{offset}");
        }
        let ancient = i64::MIN.to_string();
        assert!(Signature::read(&ancient, SIGNATURE, Time::now()).is_none());
    }
}
