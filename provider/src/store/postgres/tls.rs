//! TLS to the database. The server's certificate is always verified.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use loopmix_base::disk::text;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};
use x509_cert::Certificate;
use x509_cert::certificate::Version;
use x509_cert::der::Decode;
use x509_cert::der::oid::db::{rfc4519, rfc5280};

use crate::store::StoreUrl;

const MOST_BYTES: usize = 4 << 20;

/// Where distributions keep the system's roots.
const SYSTEM_ROOTS: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

/// Reads the files that the `url` names. `ca_file` stands in for `sslrootcert`.
pub(super) fn config(url: &StoreUrl, ca_file: Option<&Path>) -> Result<ClientConfig> {
    #[allow(deprecated, reason = "it lacks post-quantum secrecy, as does all else here")]
    let provider = Arc::new(crypto::ring::default_provider());
    let versions = [
        (url.option("ssl_max_protocol_version") != Some("TLSv1.2")).then_some(&TLS13),
        (url.option("ssl_min_protocol_version") != Some("TLSv1.3")).then_some(&TLS12),
    ];
    let verifier = Verifier::new(url, ca_file, provider.signature_verification_algorithms)?;
    let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
        .with_protocol_versions(&Vec::from_iter(versions.into_iter().flatten()))
        .context("`ssl_min_protocol_version` is above `ssl_max_protocol_version`")?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match url.option("sslcert").zip(url.option("sslkey")) {
        Some((chain, key)) => {
            let identity = read_identity(chain.as_ref(), key.as_ref(), &provider)?;
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)))
        }
        None => builder.with_no_client_auth(),
    };
    config.enable_sni = url.option("sslsni") != Some("0");
    if url.option("sslnegotiation") == Some("direct") {
        config.alpn_protocols = vec![b"postgresql".into()];
    }
    Ok(config)
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let pem = text::read(path, MOST_BYTES)?;
    let certificates = Vec::from_iter(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
    ensure!(!certificates.is_empty(), "{} holds no PEM certificate", path.display());
    Ok(certificates)
}

fn read_identity(chain: &Path, key: &Path, provider: &CryptoProvider) -> Result<CertifiedKey> {
    let pem = text::read(key, MOST_BYTES).context("`sslkey`")?;
    let secret = PrivateKeyDer::from_pem_slice(pem.as_bytes()).ok();
    let signer = secret.and_then(|secret| provider.key_provider.load_private_key(secret).ok());
    let signer = signer.with_context(|| {
        format!("`sslkey`: {} holds no unencrypted RSA, ECDSA or Ed25519 key", key.display())
    })?;
    Ok(CertifiedKey::new(read_certificates(chain).context("`sslcert`")?, signer))
}

fn system_roots() -> Result<PathBuf> {
    let usual = SYSTEM_ROOTS.into_iter().map(PathBuf::from).find(|path| path.exists());
    let found = std::env::var_os("SSL_CERT_FILE").map(PathBuf::from).or(usual);
    found.context("`sslrootcert=system` finds no certificates; install ca-certificates")
}

/// How the certificate must name the host.
#[derive(Clone, Copy, Debug)]
enum NameCheck {
    AlternativeName,
    /// As in libpq, the common name counts if there are no alternative names.
    OrCommonName,
    /// The same, but a certificate that is pinned says who the server is under any name.
    UnlessPinned,
    /// For an authority that signs for nobody but its own database servers.
    None,
}

/// Beyond the usual checks, it takes what libpq does and browsers do not.
#[derive(Debug)]
struct Verifier {
    roots: RootCertStore,
    /// All that the trusted file has. A server that shows one of these needs no authority.
    pinned: Vec<CertificateDer<'static>>,
    name_check: NameCheck,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    fn new(
        url: &StoreUrl,
        ca_file: Option<&Path>,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        let mut pinned = Vec::new();
        let mode = url.option("sslmode").unwrap_or_default();
        // Anybody can get a certificate from a public authority, so with those the name always counts.
        let mut name_check = NameCheck::AlternativeName;
        match (url.option("sslrootcert"), ca_file) {
            (Some("system"), _) => pinned = read_certificates(&system_roots()?)?,
            (Some(path), _) => {
                pinned = read_certificates(path.as_ref()).context("`sslrootcert`")?;
                name_check = match mode {
                    "verify-full" => NameCheck::OrCommonName,
                    "verify-ca" => NameCheck::None,
                    _ => NameCheck::UnlessPinned,
                };
            }
            (None, Some(path)) => {
                pinned = read_certificates(path)?;
                if mode == "verify-ca" {
                    name_check = NameCheck::None;
                }
            }
            (None, None) => roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned()),
        }
        roots.add_parsable_certificates(pinned.iter().cloned());
        Ok(Self { roots, pinned, name_check, algorithms })
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let fields = Certificate::from_der(shown).ok();
        if fields.as_ref().is_some_and(|it| it.tbs_certificate.version != Version::V3) {
            return Err(Error::General(OLD_VERSION.into()));
        }
        let parsed = ParsedCertificate::try_from(shown)?;
        let is_pinned = self.pinned.iter().any(|pinned| pinned[..] == shown[..]);
        match fields.as_ref().filter(|_| is_pinned) {
            Some(fields) => check_dates(fields, now)?,
            None => {
                let (roots, all) = (&self.roots, self.algorithms.all);
                verify_server_cert_signed_by_trust_anchor(&parsed, roots, intermediates, now, all)?;
            }
        }
        let is_common_name = || fields.is_some_and(|it| has_only_common_name(&it, &host.to_str()));
        match self.name_check {
            NameCheck::None => {}
            NameCheck::UnlessPinned if is_pinned => {}
            NameCheck::AlternativeName if !is_pinned => verify_server_name(&parsed, host)?,
            _ if is_common_name() => {}
            _ => verify_server_name(&parsed, host)?,
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn check_dates(certificate: &Certificate, now: UnixTime) -> Result<(), CertificateError> {
    let validity = certificate.tbs_certificate.validity;
    if now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
        Err(CertificateError::NotValidYet)
    } else if now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
        Err(CertificateError::Expired)
    } else {
        Ok(())
    }
}

fn has_only_common_name(certificate: &Certificate, host: &str) -> bool {
    let fields = &certificate.tbs_certificate;
    let mut extensions = fields.extensions.iter().flatten();
    let mut subject = fields.subject.0.iter().flat_map(|part| part.0.iter());
    !extensions.any(|extension| extension.extn_id == rfc5280::ID_CE_SUBJECT_ALT_NAME)
        && subject
            .find(|part| part.oid == rfc4519::CN)
            .is_some_and(|name| name.value.value().eq_ignore_ascii_case(host.as_bytes()))
}

const OLD_VERSION: &str = "the server's certificate is of X.509 version 1; issue it again with a \
    subjectAltName, which makes it version 3";

/// Says in plain words why a handshake failed, and what to do.
pub(super) fn explain(error: &Error) -> String {
    use CertificateError::*;
    let problem = match error {
        Error::InvalidCertificate(problem) => problem,
        Error::General(message) => return message.clone(),
        other => return format!("TLS failed: {other}"),
    };
    let reason = match problem {
        Expired | ExpiredContext { .. } => "has expired; renew it, or correct this host's clock",
        NotValidYet | NotValidYetContext { .. } => "is not valid yet; check both hosts' clocks",
        NotValidForName | NotValidForNameContext { .. } => {
            "is for another name; put a name from its subjectAltName in the URL, or use \
             `sslmode=verify-ca` with `sslrootcert`"
        }
        // An authority's own certificate, as `openssl req -x509` makes, is among the others.
        UnknownIssuer | BadSignature | Other(_) => {
            "is self-signed, or from an authority that is not trusted; copy it, or that \
             authority's certificate, to this host, and add `sslrootcert=FILE` to the URL"
        }
        other => return format!("the server's certificate cannot be used: {other}"),
    };
    format!("the server's certificate {reason}")
}
