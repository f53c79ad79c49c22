//! A provider's public keys, and the check of an ID token's signature. `ring`, which TLS already
//! brings, does the cryptography. The crates for JSON Web Tokens each bring a second library for it.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ring::signature::{
    self as ring_algorithms, RsaParameters, RsaPublicKeyComponents, UnparsedPublicKey,
    VerificationAlgorithm,
};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Map, Value};

#[derive(Clone, Copy)]
enum Algorithm {
    Rsa(&'static RsaParameters),
    /// With the name of the curve.
    Curve(&'static str, &'static dyn VerificationAlgorithm),
}

/// Never `none`, and never a MAC, which anyone who has the client's secret could make.
fn algorithm(name: &str) -> Option<Algorithm> {
    use Algorithm::{Curve, Rsa};
    Some(match name {
        "RS256" => Rsa(&ring_algorithms::RSA_PKCS1_2048_8192_SHA256),
        "RS384" => Rsa(&ring_algorithms::RSA_PKCS1_2048_8192_SHA384),
        "RS512" => Rsa(&ring_algorithms::RSA_PKCS1_2048_8192_SHA512),
        "PS256" => Rsa(&ring_algorithms::RSA_PSS_2048_8192_SHA256),
        "PS384" => Rsa(&ring_algorithms::RSA_PSS_2048_8192_SHA384),
        "PS512" => Rsa(&ring_algorithms::RSA_PSS_2048_8192_SHA512),
        "ES256" => Curve("P-256", &ring_algorithms::ECDSA_P256_SHA256_FIXED),
        "ES384" => Curve("P-384", &ring_algorithms::ECDSA_P384_SHA384_FIXED),
        "EdDSA" => Curve("Ed25519", &ring_algorithms::ED25519),
        _ => return None,
    })
}

pub fn is_accepted(name: &str) -> bool {
    algorithm(name).is_some()
}

#[derive(Debug, PartialEq, Eq)]
pub enum Rejection {
    Unreadable,
    Algorithm,
    UnknownKey,
    Signature,
}

/// A key of a kind that we do not know is kept, and fits no token.
#[derive(Deserialize)]
pub struct KeySet {
    pub keys: Vec<Value>,
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
    /// Extensions that a reader must understand. We know none.
    crit: Option<Value>,
}

fn bytes(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')).ok()
}

fn json<T: DeserializeOwned>(part: &str) -> Option<T> {
    serde_json::from_slice(&bytes(part)?).ok()
}

impl KeySet {
    /// The claims of a compact JWS, if one of these keys signed it.
    pub fn verify(&self, token: &str) -> Result<Map<String, Value>, Rejection> {
        let read = || {
            let (signed, signature) = token.rsplit_once('.')?;
            let (header, claims) = signed.split_once('.')?;
            let header = json::<Header>(header).filter(|header| header.crit.is_none())?;
            Some((signed.as_bytes(), header, json(claims)?, bytes(signature)?))
        };
        let (signed, header, claims, signature) = read().ok_or(Rejection::Unreadable)?;
        let algorithm = algorithm(&header.alg).ok_or(Rejection::Algorithm)?;
        let candidates = self.keys.iter().filter(|key| {
            header.kid.as_ref().is_none_or(|kid| key["kid"] == *kid)
                && key.get("use").is_none_or(|usage| usage == "sig")
                && key.get("alg").is_none_or(|name| *name == header.alg)
        });
        let results = candidates.filter_map(|key| is_signed_by(key, algorithm, signed, &signature));
        match results.max() {
            Some(true) => Ok(claims),
            Some(false) => Err(Rejection::Signature),
            None => Err(Rejection::UnknownKey),
        }
    }
}

/// `None` if the key is not one for this algorithm.
fn is_signed_by(
    key: &Value,
    algorithm: Algorithm,
    signed: &[u8],
    signature: &[u8],
) -> Option<bool> {
    let part = |name: &str| bytes(key[name].as_str()?);
    let verified = match algorithm {
        Algorithm::Rsa(parameters) => {
            // Some providers write the modulus with a leading zero, which `ring` refuses.
            let n = Vec::from_iter(part("n")?.into_iter().skip_while(|byte| *byte == 0));
            RsaPublicKeyComponents { n, e: part("e")? }.verify(parameters, signed, signature)
        }
        Algorithm::Curve(curve, _) if key["crv"] != curve => return None,
        Algorithm::Curve(_, verifier) => {
            let point = match part("y") {
                Some(y) => [vec![4], part("x")?, y].concat(),
                None => part("x")?,
            };
            UnparsedPublicKey::new(verifier, point).verify(signed, signature)
        }
    };
    Some(verified.is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// PyJWT signed one token with each accepted algorithm.
    #[test]
    fn each_algorithm_verifies_with_its_own_key_and_claims_only() {
        let samples: Value = serde_json::from_str(include_str!("keys.test.json")).unwrap();
        let all = KeySet::deserialize(&samples).unwrap();
        let tokens = samples["tokens"].as_object().unwrap();
        assert_eq!(tokens.len(), 9);
        for (name, token) in tokens {
            let token = token.as_str().unwrap();
            assert_eq!(all.verify(token).unwrap()["sub"], *name);

            let parts = Vec::from_iter(token.split('.'));
            let other_claims = URL_SAFE_NO_PAD.encode(r#"{"sub":"other"}"#);
            let forged = [parts[0], &other_claims, parts[2]].join(".");
            assert_eq!(all.verify(&forged), Err(Rejection::Signature), "{name}");

            let mut for_encryption = KeySet {
                keys: all.keys.clone(),
            };
            for_encryption
                .keys
                .iter_mut()
                .for_each(|key| key["use"] = "enc".into());
            assert_eq!(for_encryption.verify(token), Err(Rejection::UnknownKey));
        }
    }
}
