//! Private keys, for a server or a client certificate.

use std::{fmt, sync::Arc};

use ring::{
    error::Unspecified,
    rand::SystemRandom,
    signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaEncoding, RsaKeyPair},
};
use rustls::{
    Error, SignatureAlgorithm,
    SignatureScheme::{self, *},
    crypto::KeyProvider,
    pki_types::{AlgorithmIdentifier, PrivateKeyDer, SubjectPublicKeyInfoDer, alg_id},
    sign::{Signer, SigningKey, public_key_to_spki},
};

pub(super) const RSA_SCHEMES: &[SignatureScheme] = &[
    RSA_PSS_SHA512,
    RSA_PSS_SHA384,
    RSA_PSS_SHA256,
    RSA_PKCS1_SHA512,
    RSA_PKCS1_SHA384,
    RSA_PKCS1_SHA256,
];

static CURVES: [Curve; 2] = [
    Curve(ECDSA_NISTP256_SHA256, &signature::ECDSA_P256_SHA256_ASN1_SIGNING, alg_id::ECDSA_P256),
    Curve(ECDSA_NISTP384_SHA384, &signature::ECDSA_P384_SHA384_ASN1_SIGNING, alg_id::ECDSA_P384),
];

struct Curve(SignatureScheme, &'static signature::EcdsaSigningAlgorithm, AlgorithmIdentifier);

#[derive(Debug)]
pub(super) struct Loader;

#[derive(Clone)]
enum Key {
    Rsa(Arc<RsaKeyPair>),
    Ecdsa(Arc<EcdsaKeyPair>, &'static Curve),
    Ed25519(Arc<Ed25519KeyPair>),
}

#[derive(Debug)]
struct Signing(Key, SignatureScheme);

impl KeyProvider for Loader {
    fn load_private_key(&self, der: PrivateKeyDer<'static>) -> Result<Arc<dyn SigningKey>, Error> {
        let bytes = der.secret_der();
        let rsa = || RsaKeyPair::from_pkcs8(bytes).or_else(|_| RsaKeyPair::from_der(bytes)).ok();
        let ed25519 = || Ed25519KeyPair::from_pkcs8_maybe_unchecked(bytes).ok();
        let key = (CURVES.iter().find_map(|curve| curve.load(&der)))
            .or_else(|| rsa().map(Arc::new).map(Key::Rsa))
            .or_else(|| ed25519().map(Arc::new).map(Key::Ed25519));
        let kinds = "the private key is not RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519";
        Ok(Arc::new(key.ok_or_else(|| Error::General(kinds.into()))?))
    }
}

impl Curve {
    fn load(&'static self, der: &PrivateKeyDer<'_>) -> Option<Key> {
        let pkcs8 = match der {
            PrivateKeyDer::Sec1(key) => &self.pkcs8_of(key.secret_sec1_der())?,
            _ => der.secret_der(),
        };
        let pair = EcdsaKeyPair::from_pkcs8(self.1, pkcs8, &SystemRandom::new()).ok()?;
        Some(Key::Ecdsa(Arc::new(pair), self))
    }

    /// ring reads only PKCS #8, which is a version, the curve and the SEC 1 key in a DER sequence.
    fn pkcs8_of(&self, sec1: &[u8]) -> Option<Vec<u8>> {
        let der = |tag: u8, value: &[u8]| match u8::try_from(value.len()).ok()? {
            len @ ..0x80 => Some([&[tag, len], value].concat()),
            len => Some([&[tag, 0x81, len], value].concat()),
        };
        der(0x30, &[der(0x02, &[0])?, der(0x30, &self.2)?, der(0x04, sec1)?].concat())
    }
}

impl SigningKey for Key {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        let ours = match self {
            Self::Rsa(_) => RSA_SCHEMES,
            Self::Ecdsa(_, curve) => &[curve.0],
            Self::Ed25519(_) => &[ED25519],
        };
        let scheme = ours.iter().find(|scheme| offered.contains(scheme))?;
        Some(Box::new(Signing(self.clone(), *scheme)))
    }

    fn public_key(&self) -> Option<SubjectPublicKeyInfoDer<'_>> {
        Some(match self {
            Self::Rsa(pair) => public_key_to_spki(&alg_id::RSA_ENCRYPTION, pair.public_key()),
            Self::Ecdsa(pair, curve) => public_key_to_spki(&curve.2, pair.public_key()),
            Self::Ed25519(pair) => public_key_to_spki(&alg_id::ED25519, pair.public_key()),
        })
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        match self {
            Self::Rsa(_) => SignatureAlgorithm::RSA,
            Self::Ecdsa(..) => SignatureAlgorithm::ECDSA,
            Self::Ed25519(_) => SignatureAlgorithm::ED25519,
        }
    }
}

impl Signer for Signing {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        let random = SystemRandom::new();
        let signed = match &self.0 {
            Key::Rsa(pair) => rsa_padding(self.1).and_then(|padding| {
                let mut signature = vec![0; pair.public().modulus_len()];
                pair.sign(padding, &random, message, &mut signature).map(|()| signature)
            }),
            Key::Ecdsa(pair, _) => pair.sign(&random, message).map(|it| it.as_ref().to_vec()),
            Key::Ed25519(pair) => Ok(pair.sign(message).as_ref().to_vec()),
        };
        signed.map_err(|_| Error::General("could not sign the handshake".into()))
    }

    fn scheme(&self) -> SignatureScheme {
        self.1
    }
}

fn rsa_padding(scheme: SignatureScheme) -> Result<&'static dyn RsaEncoding, Unspecified> {
    Ok(match scheme {
        RSA_PSS_SHA512 => &signature::RSA_PSS_SHA512,
        RSA_PSS_SHA384 => &signature::RSA_PSS_SHA384,
        RSA_PSS_SHA256 => &signature::RSA_PSS_SHA256,
        RSA_PKCS1_SHA512 => &signature::RSA_PKCS1_SHA512,
        RSA_PKCS1_SHA384 => &signature::RSA_PKCS1_SHA384,
        RSA_PKCS1_SHA256 => &signature::RSA_PKCS1_SHA256,
        _ => return Err(Unspecified),
    })
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Key").field(&self.algorithm()).finish_non_exhaustive()
    }
}
