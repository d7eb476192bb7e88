//! Seals and opens TLS records: RFC 8446 section 5.2 for TLS 1.3, and RFCs 5288 and 7905 for 1.2.

use ring::aead::{self, Aad, LessSafeKey, UnboundKey};
use rustls::{
    ConnectionTrafficSecrets, ContentType, Error, ProtocolVersion,
    crypto::cipher::{
        AeadKey, InboundOpaqueMessage, InboundPlainMessage, Iv, KeyBlockShape, MessageDecrypter,
        MessageEncrypter, NONCE_LEN, Nonce, OutboundOpaqueMessage, OutboundPlainMessage,
        PrefixedPayload, Tls12AeadAlgorithm, Tls13AeadAlgorithm, UnsupportedOperationError,
        make_tls12_aad, make_tls13_aad,
    },
};

/// The same for all three ciphers.
const TAG_LEN: usize = 16;
const MAX_PLAINTEXT: usize = 1 << 14;

pub(super) struct Cipher {
    pub algorithm: &'static aead::Algorithm,
    /// How many of the nonce's last bytes a TLS 1.2 record starts with.
    pub explicit_len: usize,
}

/// One direction of a connection.
struct Keys {
    /// `None` if ring refused the key, which rustls gives us no way to report until it is used.
    key: Option<LessSafeKey>,
    iv: Iv,
}

struct Tls13(Keys);

struct Tls12 {
    keys: Keys,
    explicit_len: usize,
}

impl Cipher {
    fn keys(&self, key: &AeadKey, iv: Iv) -> Keys {
        Keys { key: UnboundKey::new(self.algorithm, key.as_ref()).ok().map(LessSafeKey::new), iv }
    }

    fn tls12(&self, key: &AeadKey, fixed: &[u8], explicit: &[u8]) -> Box<Tls12> {
        let mut iv = [0; NONCE_LEN];
        iv.iter_mut().zip(fixed.iter().chain(explicit)).for_each(|(to, from)| *to = *from);
        Box::new(Tls12 { keys: self.keys(key, iv.into()), explicit_len: self.explicit_len })
    }
}

impl Keys {
    fn seal(&self, nonce: Nonce, aad: &[u8], text: &mut [u8]) -> Result<aead::Tag, Error> {
        let nonce = aead::Nonce::assume_unique_for_key(nonce.0);
        let key = self.key.as_ref().ok_or(Error::EncryptError)?;
        key.seal_in_place_separate_tag(nonce, Aad::from(aad), text).map_err(|_| Error::EncryptError)
    }

    /// Gives the length of the plain text, which is left at the start of `sealed`.
    fn open(&self, nonce: Nonce, aad: &[u8], sealed: &mut [u8]) -> Result<usize, Error> {
        let nonce = aead::Nonce::assume_unique_for_key(nonce.0);
        let key = self.key.as_ref().ok_or(Error::DecryptError)?;
        let text = key.open_in_place(nonce, Aad::from(aad), sealed);
        text.map(|text| text.len()).map_err(|_| Error::DecryptError)
    }
}

impl Tls13AeadAlgorithm for Cipher {
    fn encrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageEncrypter> {
        Box::new(Tls13(self.keys(&key, iv)))
    }

    fn decrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageDecrypter> {
        Box::new(Tls13(self.keys(&key, iv)))
    }

    fn key_len(&self) -> usize {
        self.algorithm.key_len()
    }

    fn extract_keys(
        &self,
        _: AeadKey,
        _: Iv,
    ) -> Result<ConnectionTrafficSecrets, UnsupportedOperationError> {
        Err(UnsupportedOperationError)
    }
}

impl MessageEncrypter for Tls13 {
    fn encrypt(
        &mut self,
        record: OutboundPlainMessage<'_>,
        sequence: u64,
    ) -> Result<OutboundOpaqueMessage, Error> {
        let len = self.encrypted_payload_len(record.payload.len());
        let mut sealed = PrefixedPayload::with_capacity(len);
        sealed.extend_from_chunks(&record.payload);
        sealed.extend_from_slice(&[record.typ.into()]);
        let nonce = Nonce::new(&self.0.iv, sequence);
        let tag = self.0.seal(nonce, &make_tls13_aad(len), sealed.as_mut())?;
        sealed.extend_from_slice(tag.as_ref());
        // On the wire, every TLS 1.3 record passes for TLS 1.2 data.
        let (kind, version) = (ContentType::ApplicationData, ProtocolVersion::TLSv1_2);
        Ok(OutboundOpaqueMessage::new(kind, version, sealed))
    }

    fn encrypted_payload_len(&self, len: usize) -> usize {
        len + 1 + TAG_LEN
    }
}

impl MessageDecrypter for Tls13 {
    fn decrypt<'a>(
        &mut self,
        mut record: InboundOpaqueMessage<'a>,
        sequence: u64,
    ) -> Result<InboundPlainMessage<'a>, Error> {
        let (nonce, aad) = (Nonce::new(&self.0.iv, sequence), make_tls13_aad(record.payload.len()));
        let len = self.0.open(nonce, &aad, &mut record.payload)?;
        record.payload.truncate(len);
        record.into_tls13_unpadded_message()
    }
}

impl Tls12AeadAlgorithm for Cipher {
    fn encrypter(&self, key: AeadKey, fixed: &[u8], explicit: &[u8]) -> Box<dyn MessageEncrypter> {
        self.tls12(&key, fixed, explicit)
    }

    fn decrypter(&self, key: AeadKey, fixed: &[u8]) -> Box<dyn MessageDecrypter> {
        self.tls12(&key, fixed, &[])
    }

    fn key_block_shape(&self) -> KeyBlockShape {
        KeyBlockShape {
            enc_key_len: self.algorithm.key_len(),
            fixed_iv_len: NONCE_LEN - self.explicit_len,
            explicit_nonce_len: self.explicit_len,
        }
    }

    fn extract_keys(
        &self,
        _: AeadKey,
        _: &[u8],
        _: &[u8],
    ) -> Result<ConnectionTrafficSecrets, UnsupportedOperationError> {
        Err(UnsupportedOperationError)
    }
}

impl MessageEncrypter for Tls12 {
    fn encrypt(
        &mut self,
        record: OutboundPlainMessage<'_>,
        sequence: u64,
    ) -> Result<OutboundOpaqueMessage, Error> {
        let (len, nonce) = (record.payload.len(), Nonce::new(&self.keys.iv, sequence));
        let mut sealed = PrefixedPayload::with_capacity(self.encrypted_payload_len(len));
        sealed.extend_from_slice(&nonce.0[NONCE_LEN - self.explicit_len..]);
        sealed.extend_from_chunks(&record.payload);
        let aad = make_tls12_aad(sequence, record.typ, record.version, len);
        let tag = self.keys.seal(nonce, &aad, &mut sealed.as_mut()[self.explicit_len..])?;
        sealed.extend_from_slice(tag.as_ref());
        Ok(OutboundOpaqueMessage::new(record.typ, record.version, sealed))
    }

    fn encrypted_payload_len(&self, len: usize) -> usize {
        self.explicit_len + len + TAG_LEN
    }
}

impl MessageDecrypter for Tls12 {
    fn decrypt<'a>(
        &mut self,
        mut record: InboundOpaqueMessage<'a>,
        sequence: u64,
    ) -> Result<InboundPlainMessage<'a>, Error> {
        let start = self.explicit_len;
        let len = record.payload.len().checked_sub(start + TAG_LEN).ok_or(Error::DecryptError)?;
        let aad = make_tls12_aad(sequence, record.typ, record.version, len);
        let (explicit, sealed) = record.payload.split_at_mut(start);
        let mut nonce = Nonce::new(&self.keys.iv, sequence);
        nonce.0[NONCE_LEN - start..].copy_from_slice(explicit);
        if self.keys.open(nonce, &aad, sealed)? > MAX_PLAINTEXT {
            return Err(Error::PeerSentOversizedRecord);
        }
        Ok(record.into_plain_message_range(start..start + len))
    }
}
