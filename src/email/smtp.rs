//! The conversation with the SMTP server, which is always under TLS. Each email has a connection of
//! its own, so a reload takes effect with the next one.

use lettre::{
    AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor,
    message::header::{ContentType, HeaderName, HeaderValue},
    transport::smtp::{
        self,
        authentication::Credentials,
        client::{Certificate, Tls, TlsParameters},
        extension::ClientId,
    },
};
use pausegate_wire::{
    crypto::sha256_hex,
    net::install_tls_provider,
    text::{self, one_line, shortened},
};

use super::wording::Letter;
use crate::config::{Config, EmailConfig, EmailTls};

/// Replies about our own credentials, which an operator can correct while the email waits.
const SIGN_IN_REFUSED: [u16; 4] = [530, 534, 535, 538];

pub struct Failure {
    pub why: String,
    /// The same email would fail again.
    pub is_final: bool,
}

impl Failure {
    fn passing(why: String) -> Self {
        Self {
            why,
            is_final: false,
        }
    }

    fn lasting(why: impl ToString) -> Self {
        Self {
            why: why.to_string(),
            is_final: true,
        }
    }
}

impl From<smtp::Error> for Failure {
    fn from(error: smtp::Error) -> Self {
        let said = error.to_string();
        let said = match said.as_str() {
            _ if error.status().is_some() => &said,
            it if it.contains("InvalidContentType") => {
                "the server does not start with TLS on this port"
            }
            it if it.contains("UnknownIssuer") || it.contains("UnsupportedSignature") => {
                "the server's certificate is not trusted"
            }
            it => (it.trim_start_matches("Connection error: "))
                .trim_start_matches("internal client error: "),
        };
        let said = one_line(&shortened(said, 300));
        let is_sign_in =
            (error.status()).is_some_and(|code| SIGN_IN_REFUSED.contains(&code.into()));
        let hint = match error.status() {
            _ if is_sign_in => ": check email.username and email.password",
            Some(_) => "",
            None if said.contains("certificate") => {
                ": check email.host, or name the server's authority in email.ca_file"
            }
            None => ": check email.host, email.port and email.tls",
        };
        Self {
            why: format!("{said}{hint}"),
            is_final: error.is_permanent() && !is_sign_in,
        }
    }
}

fn settings(config: &Config) -> Result<&EmailConfig, Failure> {
    (config.email.as_ref()).ok_or_else(|| Failure::lasting("the config has no [email]"))
}

fn transport(config: &Config) -> Result<AsyncSmtpTransport<Tokio1Executor>, Failure> {
    install_tls_provider();
    let email = settings(config)?;
    let mut tls = TlsParameters::builder(email.host.clone());
    if let Some(file) = &email.ca_file {
        let unusable = |why: String| Failure::passing(format!("email.ca_file: {why}"));
        let pem = text::read_file(&config.folder.join(file)).map_err(unusable)?;
        if !pem.contains("BEGIN CERTIFICATE") {
            return Err(unusable("it has no certificate in PEM form".into()));
        }
        let authority = Certificate::from_pem(pem.as_bytes());
        tls = tls.add_root_certificate(authority.map_err(|error| unusable(error.to_string()))?);
    }
    let tls = match email.tls() {
        EmailTls::Implicit => Tls::Wrapper(tls.build()?),
        EmailTls::Starttls => Tls::Required(tls.build()?),
    };
    // The builder is "dangerous" only until it is given `tls`.
    let mut builder = AsyncSmtpTransport::<Tokio1Executor>::builder_dangerous(&email.host)
        .tls(tls)
        .port(email.port());
    if let Some(domain) = config.public_url.as_ref().and_then(|url| url.domain()) {
        builder = builder.hello_name(ClientId::Domain(domain.into()));
    }
    if let Some((user, password)) = email.username.as_ref().zip(email.password.as_ref()) {
        let (user, password) = (user.expose().into(), password.expose().into());
        builder = builder.credentials(Credentials::new(user, password));
    }
    Ok(builder.build())
}

async fn in_time<T>(
    email: &EmailConfig,
    conversation: impl Future<Output = Result<T, smtp::Error>>,
) -> Result<T, Failure> {
    let late = |_| {
        Failure::passing(format!(
            "the server did not answer within {}: check email.host, email.port and email.tls",
            email.timeout
        ))
    };
    let answer = tokio::time::timeout(email.timeout.0, conversation).await;
    Ok(answer.map_err(late)??)
}

pub async fn send(config: &Config, to: &str, letter: Letter) -> Result<(), Failure> {
    let email = settings(config)?;
    let header =
        |name, value: &str| HeaderValue::new(HeaderName::new_from_ascii_str(name), value.into());
    // The same for each try, so that a mailbox can drop a repeat.
    let id = sha256_hex(format!("{to} {}", letter.about));
    let message = Message::builder()
        .from(email.from.clone())
        .to(to.parse().map_err(Failure::lasting)?)
        .subject(letter.subject)
        .message_id(Some(format!("<{id:.32}@{}>", email.from.email.domain())))
        .raw_header(header("Auto-Submitted", "auto-generated"))
        .raw_header(header("X-Auto-Response-Suppress", "All"))
        .raw_header(header("MIME-Version", "1.0"))
        .header(ContentType::TEXT_PLAIN)
        .body(letter.body)
        .map_err(Failure::lasting)?;
    let transport = transport(config)?;
    in_time(email, transport.send(message)).await.map(drop)
}

/// Connects, starts TLS and signs in, but sends nothing.
pub async fn check_server(config: &Config) -> Result<(), String> {
    let check = async {
        let transport = transport(config)?;
        match in_time(settings(config)?, transport.test_connection()).await? {
            true => Ok(()),
            false => Err(Failure::passing("the server closed the connection".into())),
        }
    };
    check.await.map_err(|failure: Failure| failure.why)
}

/// Reads the files that `[email]` names, and calls nobody.
pub fn check_settings(config: &Config) -> Result<(), String> {
    let built = config.email.as_ref().map(|_| transport(config));
    built.transpose().map(drop).map_err(|failure| failure.why)
}
