//! Names a record and seals its bytes, both from the client secret. `docs/internals/record-format.md` is
//! the specification.

use ring::{
    aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    error::Unspecified,
    hkdf::{HKDF_SHA256, Salt},
    rand::{SecureRandom, SystemRandom},
};

use crate::{
    error::{Error, ErrorKind},
    util::credential::Credential,
};

const MAGIC: &[u8] = b"clear-auth";
const VERSION: u8 = 1;

pub(super) struct Seal {
    name: String,
    key: LessSafeKey,
}

/// Why stored bytes could not be read.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Unopened {
    Damaged,
    Newer { version: u8 },
}

impl Seal {
    pub fn new(secret: &Credential, token_url: &str) -> Result<Self, Error> {
        let root = Salt::new(HKDF_SHA256, MAGIC).extract(secret.expose().as_bytes());
        let derive = |purpose: &[u8]| {
            let mut bytes = [0; 32];
            root.expand(&[purpose, token_url.as_bytes()], HKDF_SHA256)?
                .fill(&mut bytes)
                .map(|()| bytes)
        };
        let name = derive(b"name:").map_err(failed)?;
        let key = derive(b"key:").and_then(|key| UnboundKey::new(&CHACHA20_POLY1305, &key));
        Ok(Self {
            name: name[..16].iter().map(|byte| format!("{byte:02x}")).collect(),
            key: LessSafeKey::new(key.map_err(failed)?),
        })
    }

    /// The record's key in the store.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn seal(&self, mut plain: Vec<u8>) -> Result<Vec<u8>, Error> {
        let mut nonce = [0; NONCE_LEN];
        SystemRandom::new().fill(&mut nonce).map_err(failed)?;
        self.key
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), aad(), &mut plain)
            .map_err(failed)?;
        Ok([aad().as_ref(), &nonce, &plain].concat())
    }

    pub fn open(&self, sealed: &[u8]) -> Result<Vec<u8>, Unopened> {
        let rest = match sealed.strip_prefix(MAGIC) {
            Some([VERSION, rest @ ..]) => rest,
            Some(&[version, ..]) if version > VERSION => return Err(Unopened::Newer { version }),
            _ => return Err(Unopened::Damaged),
        };
        let (nonce, text) = rest.split_first_chunk().ok_or(Unopened::Damaged)?;
        self.key
            .open_in_place(Nonce::assume_unique_for_key(*nonce), aad(), &mut text.to_vec())
            .map(|plain| plain.to_vec())
            .map_err(|_| Unopened::Damaged)
    }
}

/// The header, which is authenticated but not encrypted.
fn aad() -> Aad<Vec<u8>> {
    Aad::from([MAGIC, &[VERSION]].concat())
}

fn failed(_: Unspecified) -> Error {
    let message = "could not seal the token record; check the system's source of random numbers";
    Error::new(ErrorKind::Store, message)
}
