//! TLS in which each end proves that it holds a device key. The handshake then checks in the
//! directory whether that device is in the team.

use std::sync::Arc;

use packmule_bundle::{PublicKey, SigningKey};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use rustls::{
    CipherSuite, DigitallySignedStruct, DistinguishedName, SignatureScheme,
    client::{
        AlwaysResolvesClientRawPublicKeys, Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{WebPkiSupportedAlgorithms, ring, verify_tls13_signature_with_raw_key},
    pki_types::{
        CertificateDer, PrivatePkcs8KeyDer, ServerName, SubjectPublicKeyInfoDer, UnixTime,
    },
    server::{
        AlwaysResolvesServerRawPublicKeys,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
    sign::CertifiedKey,
};

const ALPN: &[u8] = b"packmule";
/// RFC 8410, section 4: an Ed25519 public key is this fixed header and then its 32 bytes.
const KEY_HEADER: [u8; 12] = [0x30, 0x2a, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 3, 0x21, 0];

type Failure = Box<dyn std::error::Error + Send + Sync>;

pub(crate) fn configs(key: &SigningKey) -> Result<(QuicClientConfig, QuicServerConfig), Failure> {
    let mut provider = packmule_env::net::tls_provider();
    if !has_fast_aes() {
        provider
            .cipher_suites
            .sort_by_key(|suite| suite.suite() != CipherSuite::TLS13_CHACHA20_POLY1305_SHA256);
    }
    let provider = Arc::new(provider);
    let secret = ring::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(&key.pkcs8()[..]))?;
    let public = [&KEY_HEADER[..], key.public().as_bytes()].concat();
    let own = Arc::new(CertifiedKey::new(vec![public.into()], secret));
    let verifier = Arc::new(AnyDeviceKey(provider.signature_verification_algorithms));

    let mut client = rustls::ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(verifier.clone())
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(own.clone())));
    client.alpn_protocols = vec![ALPN.into()];
    // All peers share one server name, so a ticket would be shown to the wrong one.
    client.resumption = Resumption::disabled();

    let mut server = rustls::ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(own)));
    server.alpn_protocols = vec![ALPN.into()];
    server.send_tls13_tickets = 0;
    // ChaCha20 is used if either end asks for it.
    server.ignore_client_order = !has_fast_aes();
    Ok((client.try_into()?, server.try_into()?))
}

/// A Raspberry Pi 4 has no instructions for AES, and is several times as fast with ChaCha20.
fn has_fast_aes() -> bool {
    cfg_select! {
        target_arch = "x86_64" => { std::arch::is_x86_feature_detected!("aes") }
        target_arch = "aarch64" => { std::arch::is_aarch64_feature_detected!("aes") }
        _ => { false }
    }
}

/// The key that the other end has proved to hold.
pub(crate) fn peer_key(connection: &quinn::Connection) -> Option<PublicKey> {
    let shown = connection.peer_identity()?.downcast::<Vec<CertificateDer>>().ok()?;
    device_key(shown.first()?).ok()
}

fn device_key(shown: &CertificateDer) -> Result<PublicKey, rustls::Error> {
    let bytes = shown.strip_prefix(&KEY_HEADER).and_then(|bytes| bytes.try_into().ok());
    bytes.map(PublicKey::from_bytes).ok_or(rustls::CertificateError::BadEncoding.into())
}

#[derive(Debug)]
struct AnyDeviceKey(WebPkiSupportedAlgorithms);

/// The methods that both verifier traits ask for.
macro_rules! proof_of_key {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            let key = SubjectPublicKeyInfoDer::from(key.as_ref());
            verify_tls13_signature_with_raw_key(message, &key, signature, &self.0)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for AnyDeviceKey {
    proof_of_key!();

    fn verify_server_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        device_key(key).map(|_| ServerCertVerified::assertion())
    }
}

impl ClientCertVerifier for AnyDeviceKey {
    proof_of_key!();

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        device_key(key).map(|_| ClientCertVerified::assertion())
    }
}
