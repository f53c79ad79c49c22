//! The stylesheet, the script and the icon, compiled in.

use std::sync::LazyLock;

use axum::{
    extract::Path,
    http::{StatusCode, header},
    response::IntoResponse,
};
use pausegate_wire::crypto::sha256_hex;

const STYLE: &str = include_str!("assets/console.css");
const SCRIPT: &str = include_str!("assets/console.js");
const ICON: &str = include_str!("assets/icon.svg");

static VERSION: LazyLock<String> = LazyLock::new(|| {
    let digest = sha256_hex([STYLE, SCRIPT, ICON].concat());
    digest.chars().take(12).collect()
});

pub fn url(name: &str) -> String {
    format!("/console/assets/{}/{name}", *VERSION)
}

pub async fn serve(
    Path((version, name)): Path<(String, String)>,
) -> Result<impl IntoResponse, StatusCode> {
    let (kind, body) = match name.as_str() {
        "console.css" => ("text/css; charset=utf-8", STYLE),
        "console.js" => ("text/javascript; charset=utf-8", SCRIPT),
        "icon.svg" => ("image/svg+xml", ICON),
        _ => return Err(StatusCode::NOT_FOUND),
    };
    // During an upgrade, a page may come from a replica of another version.
    let caching = match version == *VERSION {
        true => "public, max-age=31536000, immutable",
        false => "no-store",
    };
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CACHE_CONTROL, caching),
    ];
    Ok((headers, body))
}
