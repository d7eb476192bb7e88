//! Checks a database server's certificate as far as its URL asks.
//!
//! rustls's own verifier has one mode, made for the web. libpq and Redis clients also have weaker
//! modes, and accept the [`legacy`](super::legacy) certificates that the databases' manuals teach.

use std::sync::Arc;

use rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};

use super::{Check, legacy::Legacy};

#[derive(Debug)]
pub(super) struct Verifier {
    pub check: Check,
    /// The certificate may name any of these.
    pub names: Vec<ServerName<'static>>,
    pub trusted: Arc<RootCertStore>,
    /// Those of the trusted roots that the user added.
    pub private: RootCertStore,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        _sni: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.check == Check::Nothing {
            return Ok(ServerCertVerified::assertion());
        }
        let standard = ParsedCertificate::try_from(certificate);
        let is_under = |roots| {
            let (standard, all) = (standard.as_ref().map_err(Error::clone)?, self.algorithms.all);
            verify_server_cert_signed_by_trust_anchor(standard, roots, chain, now, all)
        };
        let legacy = Legacy::parse(certificate).ok();
        let is_pinned = legacy.as_ref().is_some_and(|legacy| legacy.is_one_of(&self.private));
        let is_signed_directly = legacy
            .as_ref()
            .is_some_and(|legacy| legacy.is_signed_by(&self.private, self.algorithms.all));

        // Who vouches for the certificate?
        let is_private = match &legacy {
            Some(legacy) if is_pinned || (is_signed_directly && legacy.is_version_1()) => {
                legacy.check_dates(now)?;
                true
            }
            _ => is_under(&self.private).is_ok(),
        };
        if !is_private {
            is_under(&self.trusted)?;
        }

        // Is it for this host?
        let any_name_will_do = match self.check {
            Check::Issuer => is_private,
            Check::NameUnlessPinned => is_pinned,
            Check::Nothing | Check::Name => false,
        };
        let by_common_name = legacy.filter(|_| is_pinned || is_signed_directly);
        let check_name = |name| match (&by_common_name, &standard) {
            (Some(legacy), _) if legacy.has_only_common_name(name) => Ok(()),
            (_, Ok(standard)) => verify_server_name(standard, name),
            (_, Err(_)) => Err(CertificateError::NotValidForName.into()),
        };
        if !any_name_will_do {
            let result = self.names.iter().map(check_name).reduce(|first, next| next.or(first));
            result.unwrap_or(Err(CertificateError::NotValidForName.into()))?;
        }
        Ok(ServerCertVerified::assertion())
    }

    // Even when the certificate is not checked, the server must prove that it holds the
    // certificate's key. PostgreSQL's channel binding relies on that.

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if ParsedCertificate::try_from(certificate).is_ok() {
            return crypto::verify_tls12_signature(
                message,
                certificate,
                signature,
                &self.algorithms,
            );
        }
        Legacy::parse(certificate)?.verify_tls12_signature(message, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if ParsedCertificate::try_from(certificate).is_ok() {
            return crypto::verify_tls13_signature(
                message,
                certificate,
                signature,
                &self.algorithms,
            );
        }
        let key = Legacy::parse(certificate)?.public_key()?;
        crypto::verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
