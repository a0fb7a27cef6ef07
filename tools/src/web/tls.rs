//! TLS for the web server. In the field there is no authority to ask, so the device signs its own
//! certificate, unless its owner has put one in place.

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result};
use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, KeyPair};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tokio_rustls::TlsAcceptor;

use super::record::{Folder, host_names, own_ips};

pub(super) const CERTIFICATE: &str = "certificate.pem";
const KEY: &str = "key.pem";

pub(super) fn acceptor(folder: &Folder) -> Result<TlsAcceptor> {
    let (certificate, key) = (folder.path.join(CERTIFICATE), folder.path.join(KEY));
    if !certificate.exists() {
        make(folder)?;
    }
    let load = || -> Result<_> {
        let chain = CertificateDer::pem_file_iter(&certificate)?.collect::<Result<_, _>>()?;
        #[allow(deprecated, reason = "ring has no post-quantum exchange, but builds everywhere")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = rustls::ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, PrivateKeyDer::from_pem_file(&key)?)?;
        Ok(Arc::new(config).into())
    };
    load().with_context(|| {
        format!("cannot use {} with {KEY}; delete both to get new ones", certificate.display())
    })
}

/// Its dates span all that a wrong clock could read.
fn make(folder: &Folder) -> Result<()> {
    let names = host_names().into_iter().chain(own_ips().into_iter().map(|ip| ip.to_string()));
    let (mut params, key) = (CertificateParams::new(Vec::from_iter(names))?, KeyPair::generate()?);
    params.not_before = rcgen::date_time_ymd(1970, 1, 1);
    params.distinguished_name.push(DnType::CommonName, "Packmule");
    params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
    folder.replace(KEY, key.serialize_pem().as_bytes())?;
    folder.replace(CERTIFICATE, params.self_signed(&key)?.pem().as_bytes())
}

/// As browsers show it.
pub(super) fn fingerprint(certificate: &Path) -> Result<String> {
    let der = CertificateDer::from_pem_file(certificate)
        .with_context(|| format!("cannot read {}", certificate.display()))?;
    let digest = ring::digest::digest(&ring::digest::SHA256, &der);
    Ok(Vec::from_iter(digest.as_ref().iter().map(|byte| format!("{byte:02X}"))).join(":"))
}
