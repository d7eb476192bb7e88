//! The client certificate that a store shows to its server, and that certificate's key.

use std::{fs, path::PathBuf};

use rustls::{
    Error, InconsistentKeys,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};
use tower::BoxError;

use super::legacy::Legacy;
use crate::net::{renewable::Renewable, tls::provider};

#[derive(PartialEq)]
pub(super) struct Identity {
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
}

impl Identity {
    /// Reads the chain's file and the key's, which the URL gives in `options`, and follows them.
    pub fn follow(
        options: [&'static str; 2],
        paths: [PathBuf; 2],
    ) -> Result<Renewable<Self>, String> {
        // The first pair is checked only on connecting, since the app may yet install its provider.
        let first = Self::read(options, &paths)?;
        Ok(Renewable::new(paths.to_vec(), first, move || {
            let renewed = Self::read(options, &paths)
                .map_err(|problem| format!("the token store {problem}"))?;
            // A renewal writes one file before the other, and half a pair must not replace a whole one.
            let provider = provider().map_err(|error| error.to_string())?;
            renewed.load(&provider).map_err(|error| error.to_string())?;
            Ok(renewed)
        }))
    }

    fn read(options: [&str; 2], paths: &[PathBuf; 2]) -> Result<Self, String> {
        let read_file = |option, path| {
            fs::read(path)
                .map_err(|error| format!("has an `{option}` that cannot be read: {error}"))
        };
        let ([chain_option, key_option], [chain_path, key_path]) = (options, paths);
        let chain = read_file(chain_option, chain_path)?;
        let chain = Vec::from_iter(CertificateDer::pem_slice_iter(&chain).flatten());
        if chain.is_empty() {
            return Err(format!("has an `{chain_option}` that holds no PEM certificate"));
        }
        let key = PrivateKeyDer::from_pem_slice(&read_file(key_option, key_path)?)
            .map_err(|_| format!("needs an `{key_option}` that holds an unencrypted PEM key"))?;
        Ok(Self { chain, key })
    }

    /// rustls's `with_client_auth_cert` would refuse a version 1 certificate, which servers accept.
    pub fn load(&self, provider: &CryptoProvider) -> Result<CertifiedKey, BoxError> {
        let key = provider.key_provider.load_private_key(self.key.clone_key())?;
        let pair = CertifiedKey::new(self.chain.clone(), key);
        let belong_together = match pair.keys_match() {
            Ok(()) | Err(Error::InconsistentKeys(InconsistentKeys::Unknown)) => true,
            Err(Error::InconsistentKeys(_)) => false,
            // rustls could not read the certificate.
            Err(_) => {
                let certified = Legacy::parse(pair.end_entity_cert()?)?.public_key();
                certified.ok() == pair.key.public_key()
            }
        };
        if !belong_together {
            return Err("the client certificate and its key do not belong together".into());
        }
        Ok(pair)
    }
}
