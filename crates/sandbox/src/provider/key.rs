//! The key that signs ID tokens.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ed25519_dalek::{Signer, SigningKey};
use pausegate_wire::crypto::random_bytes;
use serde_json::{Value, json};

pub struct Key {
    id: String,
    secret: SigningKey,
}

/// The part of a JWS that its signature covers.
pub fn unsigned(header: &Value, claims: &Value) -> String {
    [header, claims]
        .map(|part| URL_SAFE_NO_PAD.encode(part.to_string()))
        .join(".")
}

impl Key {
    pub fn generate() -> Self {
        Self {
            id: crate::random_token(),
            secret: SigningKey::from_bytes(&random_bytes()),
        }
    }

    pub fn public(&self) -> Value {
        let x = URL_SAFE_NO_PAD.encode(self.secret.verifying_key().as_bytes());
        json!({"kty": "OKP", "crv": "Ed25519", "kid": self.id, "use": "sig", "x": x})
    }

    pub fn sign(&self, claims: &Value) -> String {
        let signed = unsigned(
            &json!({"alg": "EdDSA", "typ": "JWT", "kid": self.id}),
            claims,
        );
        let signature = self.secret.sign(signed.as_bytes());
        format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature.to_bytes()))
    }
}
