//! The rustls provider for an app that has installed none.
//!
//! rustls's own providers sit behind its `ring` and `aws_lc_rs` features. Cargo unifies features, so
//! if we turned one on, an app that uses the other would have both, and its own
//! `ClientConfig::builder()` would panic. This module therefore connects ring to rustls through the
//! public provider traits, and offers the algorithms that rustls's ring provider does.
//!
//! It implements no algorithm. ring does the cryptography, webpki checks signatures, and rustls
//! derives the keys and nonces. Once rustls ships its providers as crates, `rustls-ring` replaces it.

mod exchange;
mod hash;
mod records;
mod signing;
mod suites;

use ring::rand::{SecureRandom as _, SystemRandom};
use rustls::{
    SignatureScheme as Scheme,
    crypto::{CryptoProvider, GetRandomFailed, SecureRandom, WebPkiSupportedAlgorithms},
};
use webpki::ring as verify;

pub(super) fn over_ring() -> CryptoProvider {
    CryptoProvider {
        cipher_suites: suites::all(),
        kx_groups: exchange::GROUPS.iter().map(|group| group as _).collect(),
        signature_verification_algorithms: SIGNATURES,
        secure_random: &Random,
        key_provider: &signing::Loader,
    }
}

static SIGNATURES: WebPkiSupportedAlgorithms = WebPkiSupportedAlgorithms {
    all: &[
        verify::ECDSA_P256_SHA256,
        verify::ECDSA_P256_SHA384,
        verify::ECDSA_P384_SHA256,
        verify::ECDSA_P384_SHA384,
        verify::ED25519,
        verify::RSA_PKCS1_2048_8192_SHA256,
        verify::RSA_PKCS1_2048_8192_SHA256_ABSENT_PARAMS,
        verify::RSA_PKCS1_2048_8192_SHA384,
        verify::RSA_PKCS1_2048_8192_SHA384_ABSENT_PARAMS,
        verify::RSA_PKCS1_2048_8192_SHA512,
        verify::RSA_PKCS1_2048_8192_SHA512_ABSENT_PARAMS,
        verify::RSA_PSS_2048_8192_SHA256_LEGACY_KEY,
        verify::RSA_PSS_2048_8192_SHA384_LEGACY_KEY,
        verify::RSA_PSS_2048_8192_SHA512_LEGACY_KEY,
    ],
    // TLS 1.3 tries only a scheme's first algorithm. In TLS 1.2 a scheme does not fix the curve.
    mapping: &[
        (Scheme::ECDSA_NISTP384_SHA384, &[verify::ECDSA_P384_SHA384, verify::ECDSA_P256_SHA384]),
        (Scheme::ECDSA_NISTP256_SHA256, &[verify::ECDSA_P256_SHA256, verify::ECDSA_P384_SHA256]),
        (Scheme::ED25519, &[verify::ED25519]),
        (Scheme::RSA_PSS_SHA512, &[verify::RSA_PSS_2048_8192_SHA512_LEGACY_KEY]),
        (Scheme::RSA_PSS_SHA384, &[verify::RSA_PSS_2048_8192_SHA384_LEGACY_KEY]),
        (Scheme::RSA_PSS_SHA256, &[verify::RSA_PSS_2048_8192_SHA256_LEGACY_KEY]),
        (Scheme::RSA_PKCS1_SHA512, &[verify::RSA_PKCS1_2048_8192_SHA512]),
        (Scheme::RSA_PKCS1_SHA384, &[verify::RSA_PKCS1_2048_8192_SHA384]),
        (Scheme::RSA_PKCS1_SHA256, &[verify::RSA_PKCS1_2048_8192_SHA256]),
    ],
};

#[derive(Debug)]
struct Random;

impl SecureRandom for Random {
    fn fill(&self, buffer: &mut [u8]) -> Result<(), GetRandomFailed> {
        SystemRandom::new().fill(buffer).map_err(|_| GetRandomFailed)
    }
}
