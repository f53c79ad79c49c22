//! A private CA for tests of TLS.

use std::{net::SocketAddr, path::Path, process::Command, sync::Arc};

use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio::net::{TcpListener, TcpStream};

const NEW: &str = "req -x509 -newkey rsa:2048 -nodes -days 2";

fn openssl(dir: &Path, args: &str) {
    let output = Command::new("openssl")
        .current_dir(dir)
        .args(args.split_whitespace())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
}

/// Writes `ca.pem`, an unrelated `other-ca.pem`, and `node.pem` and `node.key` for 127.0.0.1.
pub fn make_certificates(dir: &Path) {
    for name in ["ca", "other-ca"] {
        openssl(
            dir,
            &format!("{NEW} -subj /CN={name} -keyout {name}.key -out {name}.pem"),
        );
    }
    make_leaf(dir, "node", "IP:127.0.0.1");
}

/// Writes `NAME.pem` and `NAME.key`, signed by `ca.pem`, for a subject such as `DNS:localhost`.
pub fn make_leaf(dir: &Path, name: &str, subject: &str) {
    let leaf = format!("-addext subjectAltName={subject} -addext basicConstraints=CA:FALSE");
    let files = format!("-CA ca.pem -CAkey ca.key -keyout {name}.key -out {name}.pem");
    openssl(dir, &format!("{NEW} -subj /CN={name} {leaf} {files}"));
}

/// The settings of a server that shows `NAME.pem`.
pub fn server_tls(dir: &Path, name: &str) -> Arc<ServerConfig> {
    let certificate = CertificateDer::from_pem_file(dir.join(format!("{name}.pem"))).unwrap();
    let key = PrivateKeyDer::from_pem_file(dir.join(format!("{name}.key"))).unwrap();
    pausegate_wire::net::install_tls_provider();
    let provider = rustls::crypto::CryptoProvider::get_default().unwrap();
    let tls = ServerConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth();
    Arc::new(tls.with_single_cert(vec![certificate], key).unwrap())
}

/// Puts TLS in front of a server that has none.
pub async fn terminate_tls(front: Arc<TcpListener>, tls: Arc<ServerConfig>, to: SocketAddr) {
    while let Ok((client, _)) = front.accept().await {
        let accepted = tokio_rustls::TlsAcceptor::from(tls.clone()).accept(client);
        tokio::spawn(async move {
            let (mut client, mut server) = (accepted.await?, TcpStream::connect(to).await?);
            tokio::io::copy_bidirectional(&mut client, &mut server).await
        });
    }
}
