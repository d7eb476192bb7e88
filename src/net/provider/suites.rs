//! The cipher suites, in order of preference.

use ring::aead;
use rustls::{
    CipherSuite::{self, *},
    CipherSuiteCommon, SignatureScheme, SupportedCipherSuite, Tls12CipherSuite, Tls13CipherSuite,
    crypto::{KeyExchangeAlgorithm, tls12::PrfUsingHmac, tls13::HkdfUsingHmac},
};

use super::{
    hash::{SHA256, SHA384, Sha},
    records::Cipher,
    signing::RSA_SCHEMES,
};

/// How many records an AES-GCM key may seal; see RFC 8446 section 5.5.
const GCM_LIMIT: u64 = 1 << 24;

/// Every suite pairs a cipher with the same hash.
struct Parts {
    cipher: Cipher,
    limit: u64,
    hash: &'static Sha,
    hkdf: HkdfUsingHmac<'static>,
    prf: PrfUsingHmac<'static>,
}

static AES_256: Parts = Parts::new(&aead::AES_256_GCM, 8, GCM_LIMIT, &SHA384);
static AES_128: Parts = Parts::new(&aead::AES_128_GCM, 8, GCM_LIMIT, &SHA256);
static CHACHA: Parts = Parts::new(&aead::CHACHA20_POLY1305, 0, u64::MAX, &SHA256);

const ECDSA_SCHEMES: &[SignatureScheme] = &[
    SignatureScheme::ED25519,
    SignatureScheme::ECDSA_NISTP384_SHA384,
    SignatureScheme::ECDSA_NISTP256_SHA256,
];

static TLS13: [Tls13CipherSuite; 3] = [
    AES_256.tls13(TLS13_AES_256_GCM_SHA384),
    AES_128.tls13(TLS13_AES_128_GCM_SHA256),
    CHACHA.tls13(TLS13_CHACHA20_POLY1305_SHA256),
];

static TLS12: [Tls12CipherSuite; 6] = [
    AES_256.tls12(TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, ECDSA_SCHEMES),
    AES_128.tls12(TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, ECDSA_SCHEMES),
    CHACHA.tls12(TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, ECDSA_SCHEMES),
    AES_256.tls12(TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384, RSA_SCHEMES),
    AES_128.tls12(TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, RSA_SCHEMES),
    CHACHA.tls12(TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256, RSA_SCHEMES),
];

pub(super) fn all() -> Vec<SupportedCipherSuite> {
    let tls13 = TLS13.iter().map(SupportedCipherSuite::Tls13);
    tls13.chain(TLS12.iter().map(SupportedCipherSuite::Tls12)).collect()
}

impl Parts {
    const fn new(
        algorithm: &'static aead::Algorithm,
        explicit_len: usize,
        limit: u64,
        hash: &'static Sha,
    ) -> Self {
        let cipher = Cipher { algorithm, explicit_len };
        Self { cipher, limit, hash, hkdf: HkdfUsingHmac(hash), prf: PrfUsingHmac(hash) }
    }

    const fn common(&self, suite: CipherSuite) -> CipherSuiteCommon {
        CipherSuiteCommon { suite, hash_provider: self.hash, confidentiality_limit: self.limit }
    }

    const fn tls13(&'static self, suite: CipherSuite) -> Tls13CipherSuite {
        Tls13CipherSuite {
            common: self.common(suite),
            hkdf_provider: &self.hkdf,
            aead_alg: &self.cipher,
            quic: None,
        }
    }

    const fn tls12(
        &'static self,
        suite: CipherSuite,
        sign: &'static [SignatureScheme],
    ) -> Tls12CipherSuite {
        Tls12CipherSuite {
            common: self.common(suite),
            prf_provider: &self.prf,
            kx: KeyExchangeAlgorithm::ECDHE,
            sign,
            aead_alg: &self.cipher,
        }
    }
}
