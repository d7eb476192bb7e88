//! Reads the certificates that openssl makes by default, and that rustls refuses.
//!
//! The manuals of PostgreSQL and Redis teach `openssl req -x509`, which marks a server's own
//! certificate as a CA's, and `openssl x509 -req`, which before OpenSSL 3.2 makes X.509 version 1.
//! Both put the host in the common name only. psql and redis-cli accept all of that.
//!
//! libpq accepts more than this does: a wildcard in the common name, and an IP address that is written
//! as a `DNS:` name. Those are refused here, with advice on which certificate to make.

use rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore,
    client::danger::HandshakeSignatureValid,
    crypto::WebPkiSupportedAlgorithms,
    pki_types::{
        CertificateDer, ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer,
        TrustAnchor, UnixTime,
    },
};
use x509_cert::{
    Certificate, Version,
    der::{
        self, Decode, Encode, SliceReader,
        asn1::{AnyRef, BitStringRef},
        oid::db::{rfc4519::COMMON_NAME, rfc5280::ID_CE_SUBJECT_ALT_NAME},
    },
};

type Algorithms<'a> = &'a [&'static dyn SignatureVerificationAlgorithm];

pub(super) struct Legacy {
    certificate: Certificate,
    /// The certificate's subject and public key, in the form in which rustls keeps a root's.
    as_root: TrustAnchor<'static>,
}

impl Legacy {
    pub fn parse(der: &CertificateDer<'_>) -> Result<Self, Error> {
        let mut roots = RootCertStore::empty();
        roots.add(der.clone())?;
        let parts = Certificate::from_der(der).ok().zip(roots.roots.pop());
        let (certificate, as_root) = parts.ok_or(CertificateError::BadEncoding)?;
        Ok(Self { certificate, as_root })
    }

    /// Version 1 has no extensions, so there are no limits on its use to check.
    pub fn is_version_1(&self) -> bool {
        self.certificate.tbs_certificate.version == Version::V1
    }

    /// Whether the user gave this certificate itself as a root. The handshake proves its key.
    pub fn is_one_of(&self, roots: &RootCertStore) -> bool {
        roots.roots.contains(&self.as_root)
    }

    /// Whether one of `roots` signed this certificate, with no intermediate. A root that may sign
    /// only some names does not count, because only rustls's own check applies that limit.
    pub fn is_signed_by(&self, roots: &RootCertStore, algorithms: Algorithms<'_>) -> bool {
        let Ok(signed) = self.certificate.tbs_certificate.to_der() else { return false };
        let signature = self.certificate.signature.raw_bytes();
        let mut unlimited = roots.roots.iter().filter(|root| root.name_constraints.is_none());
        unlimited.any(|root| has_signed(root, &signed, signature, algorithms))
    }

    pub fn check_dates(&self, now: UnixTime) -> Result<(), CertificateError> {
        let validity = &self.certificate.tbs_certificate.validity;
        if now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
            Err(CertificateError::NotValidYet)
        } else if now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
            Err(CertificateError::Expired)
        } else {
            Ok(())
        }
    }

    /// Whether the common name is exactly `host`. It counts only without alternative names.
    pub fn has_only_common_name(&self, host: &ServerName<'_>) -> bool {
        let fields = &self.certificate.tbs_certificate;
        let mut extensions = fields.extensions.iter().flatten();
        let mut subject = fields.subject.0.iter().flat_map(|names| names.0.iter());
        !extensions.any(|extension| extension.extn_id == ID_CE_SUBJECT_ALT_NAME)
            && subject.find(|name| name.oid == COMMON_NAME).is_some_and(|name| {
                name.value.value().eq_ignore_ascii_case(host.to_str().as_bytes())
            })
    }

    pub fn public_key(&self) -> Result<SubjectPublicKeyInfoDer<'static>, CertificateError> {
        let key = self.certificate.tbs_certificate.subject_public_key_info.to_der();
        key.map(Into::into).map_err(|_| CertificateError::BadEncoding)
    }

    /// rustls can check a TLS 1.3 handshake against a bare public key, but not one of TLS 1.2.
    pub fn verify_tls12_signature(
        &self,
        message: &[u8],
        signature: &DigitallySignedStruct,
        supported: &WebPkiSupportedAlgorithms,
    ) -> Result<HandshakeSignatureValid, Error> {
        let is_valid = supported.mapping.iter().any(|(scheme, algorithms)| {
            *scheme == signature.scheme
                && has_signed(&self.as_root, message, signature.signature(), algorithms)
        });
        let valid = is_valid.then(HandshakeSignatureValid::assertion);
        valid.ok_or(CertificateError::BadSignature.into())
    }
}

/// Whether `signature` is `signer`'s over `message`, by any of `algorithms` that fits its key.
fn has_signed(
    signer: &TrustAnchor<'_>,
    message: &[u8],
    signature: &[u8],
    algorithms: Algorithms<'_>,
) -> bool {
    let split_key = || -> der::Result<_> {
        let mut reader = SliceReader::new(&signer.subject_public_key_info)?;
        Ok((AnyRef::decode(&mut reader)?.value(), BitStringRef::decode(&mut reader)?.raw_bytes()))
    };
    split_key().is_ok_and(|(key_type, key)| {
        let mut fitting =
            algorithms.iter().filter(|algorithm| *algorithm.public_key_alg_id() == *key_type);
        fitting.any(|algorithm| algorithm.verify_signature(key, message, signature).is_ok())
    })
}
