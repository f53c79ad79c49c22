//! Sends traces to an OTLP collector, as the config and the standard `OTEL_*` variables ask.
//!
//! The OpenTelemetry crates read the variables for headers, sampling and batching by themselves.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use opentelemetry::{Key, KeyValue};
use opentelemetry_otlp::{SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::{
    Resource,
    resource::{EnvResourceDetector, ResourceDetector},
    trace::SdkTracerProvider,
};
use pausegate_wire::text::read_file;
use url::Url;

use crate::config::TelemetryConfig;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Traces(Option<SdkTracerProvider>);

/// A platform may set the variables for every program that it runs, so one that we cannot follow
/// turns traces off with a warning, and does not stop the service.
pub async fn start(config: &TelemetryConfig) -> anyhow::Result<Traces> {
    let configured = config.otlp_endpoint.clone();
    // The exporter's HTTP client blocks, and may not be built on the runtime's threads.
    let built = tokio::task::spawn_blocking(move || provider(configured.as_ref())).await?;
    let provider = built.unwrap_or_else(|error| {
        tracing::warn!(error = format!("{error:#}"), "traces are off");
        None
    });
    if let Some(provider) = &provider {
        opentelemetry::global::set_tracer_provider(provider.clone());
    }
    Ok(Traces(provider))
}

impl Traces {
    pub async fn flush(self) {
        if let Some(provider) = self.0 {
            let _ = tokio::task::spawn_blocking(move || provider.shutdown()).await;
        }
    }
}

/// The standard counts an empty variable as unset.
fn variable(name: &str) -> Option<String> {
    let value = std::env::var(name).ok()?;
    Some(value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// A setting of the exporter. The variable for traces comes before the one for all signals.
fn setting(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"))
        .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

fn provider(configured: Option<&Url>) -> anyhow::Result<Option<SdkTracerProvider>> {
    let is = |value: &str, word: &str| value.trim().eq_ignore_ascii_case(word);
    let exporters = variable("OTEL_TRACES_EXPORTER").unwrap_or_else(|| "otlp".into());
    if is(&exporters, "none") || variable("OTEL_SDK_DISABLED").is_some_and(|it| is(&it, "true")) {
        return Ok(None);
    }
    let Some(endpoint) = endpoint(configured) else {
        return Ok(None);
    };
    if configured.is_none() {
        ensure!(
            exporters.split(',').any(|name| is(name, "otlp")),
            "OTEL_TRACES_EXPORTER does not list otlp, which is the only exporter that Pausegate has"
        );
        if setting("PROTOCOL").is_some_and(|protocol| is(&protocol, "grpc")) {
            bail!(
                "Pausegate cannot send traces over gRPC: set OTEL_EXPORTER_OTLP_PROTOCOL to \
                 http/protobuf, and give the collector's HTTP port, which is usually 4318"
            );
        }
        ensure!(
            Url::parse(&endpoint).is_ok_and(|url| ["http", "https"].contains(&url.scheme())),
            "the OTEL_EXPORTER_OTLP endpoint must start with http:// or https://"
        );
    }
    let exporter = SpanExporter::builder()
        .with_http()
        .with_http_client(http_client()?)
        .with_endpoint(endpoint)
        .build()?;
    let provider = SdkTracerProvider::builder()
        .with_resource(resource())
        .with_batch_exporter(exporter);
    Ok(Some(provider.build()))
}

/// There is no default, so nothing is sent unless someone has named a collector.
fn endpoint(configured: Option<&Url>) -> Option<String> {
    let under = |base: &str| {
        let base = base.trim_end_matches('/').trim_end_matches("/v1/traces");
        format!("{base}/v1/traces")
    };
    (configured.map(|base| under(base.as_str())))
        .or_else(|| variable("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"))
        .or_else(|| variable("OTEL_EXPORTER_OTLP_ENDPOINT").map(|base| under(&base)))
}

fn resource() -> Resource {
    let key = Key::new("service.name");
    let name = (variable("OTEL_SERVICE_NAME").map(Into::into))
        .or_else(|| EnvResourceDetector::new().detect().get(&key))
        .unwrap_or_else(|| "pausegate".into());
    let name = KeyValue::new(key, name);
    Resource::builder().with_attribute(name).build()
}

/// The exporter's own client does not read the variables for certificates.
fn http_client() -> anyhow::Result<reqwest::blocking::Client> {
    let read = |name: &str| {
        let pem = setting(name).map(|path| read_file(path.as_ref()));
        pem.transpose().map_err(anyhow::Error::msg)
    };
    let millis = setting("TIMEOUT").and_then(|millis| millis.parse().ok());
    let timeout = millis.map_or(DEFAULT_TIMEOUT, Duration::from_millis);
    // The standard takes zero to mean no limit.
    let timeout = Some(timeout).filter(|timeout| !timeout.is_zero());
    let mut client = reqwest::blocking::Client::builder().timeout(timeout);
    if let Some(pem) = read("CERTIFICATE")? {
        let roots = reqwest::Certificate::from_pem_bundle(pem.as_bytes());
        client = client.tls_certs_only(roots.context("cannot use the collector's certificate")?);
    }
    if let Some((certificate, key)) = read("CLIENT_CERTIFICATE")?.zip(read("CLIENT_KEY")?) {
        let identity = reqwest::Identity::from_pem(format!("{certificate}\n{key}").as_bytes());
        client = client.identity(identity.context("cannot use the client certificate")?);
    }
    Ok(client.build()?)
}
