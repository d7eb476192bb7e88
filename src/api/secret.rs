//! The client secret, and where to find its current value.
//!
//! A secret can be replaced while the process runs, so [`Secret`] holds a source rather than a value:
//! fixed text, a file or a callback. The manager's worker decides when to read it again.

use std::{
    borrow::Cow,
    fmt,
    fs::File,
    io::Read,
    path::PathBuf,
    sync::{Arc, OnceLock},
};

use futures_util::future::BoxFuture;
use tokio::sync::{Mutex, Semaphore};
use tower::BoxError;

use crate::{
    error::{self, Error},
    util::{credential::Credential, text, untrusted},
};

const MAX_FILE: u64 = 16 * 1024;
/// The time limit for reading a secret's file or running its callback.
const SECRET_READ: std::time::Duration = std::time::Duration::from_secs(5);

/// Limits how many of Tokio's blocking threads can be reading secret files. A read from a hung disk
/// never returns its thread, so many workspaces could otherwise use up the application's pool.
static READING_THREADS: Semaphore = Semaphore::const_new(16);

/// A client secret: fixed text, a file, or a callback.
///
/// Spaces, line endings, wrapping quotes and a byte-order mark are dropped, and UTF-16 is decoded.
///
/// A file or callback is read again before each token request, at least once a minute, and every 5 s
/// during a fault. A new value has its own token and budget. If a read fails, the last value stays in use.
///
/// # Example
///
/// ```no_run
/// use clear_auth::{Secret, TokenManager, hosts};
///
/// let secret = Secret::from_file("/run/secrets/clear");
/// let tokens = TokenManager::builder(hosts::INDIA_SANDBOX, secret).build()?;
/// # Ok::<(), clear_auth::Error>(())
/// ```
#[derive(Clone)]
pub struct Secret {
    /// What error messages call this secret, such as the name of its variable.
    setting: Cow<'static, str>,
    source: Source,
}

#[derive(Clone)]
enum Source {
    Fixed(Result<Credential, &'static str>),
    File(Arc<SecretFile>),
    Callback(Arc<dyn Fn() -> BoxFuture<'static, Result<String, BoxError>> + Send + Sync>),
}

struct SecretFile {
    path: PathBuf,
    /// Held during a read, so that a hung file holds one thread however often it is tried.
    reading: Arc<Mutex<()>>,
    /// What came through a pipe. A second read would find it empty, or wait for ever.
    piped: OnceLock<String>,
}

impl Secret {
    /// The contents of a file, such as a mounted Kubernetes secret. A pipe is read only once.
    pub fn from_file(path: impl Into<PathBuf>) -> Self {
        let path = path.into();
        Self {
            setting: "the client secret's file".into(),
            source: Source::File(Arc::new(SecretFile {
                path: std::path::absolute(&path).unwrap_or(path),
                reading: Arc::default(),
                piped: OnceLock::new(),
            })),
        }
    }

    /// Whatever `read` returns, such as a vault's answer. Each call may take up to 5 s.
    ///
    /// It is first called when a token is first wanted. Its errors are logged, so they must not
    /// hold the secret.
    ///
    /// # Example
    ///
    /// ```
    /// # async fn read_from_vault(_: &str) -> std::io::Result<String> { Ok(String::new()) }
    /// let secret = clear_auth::Secret::from_fn(|| read_from_vault("clear/production"));
    /// ```
    pub fn from_fn<F, Fut, E>(read: F) -> Self
    where
        F: Fn() -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<String, E>> + Send + 'static,
        E: Into<BoxError>,
    {
        Self {
            setting: "the client secret from the callback".into(),
            source: Source::Callback(Arc::new(move || {
                let reading = read();
                Box::pin(async { reading.await.map_err(Into::into) })
            })),
        }
    }

    /// Returns the secret's current value, without padding or quotes. Keep it out of logs.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Config`](crate::ErrorKind::Config) if it cannot be read, or is not one line of
    /// printable ASCII.
    pub async fn expose(&self) -> Result<String, Error> {
        if self.can_change() {
            error::require_runtime()?;
        }
        Ok(self.read().await?.expose().to_owned())
    }

    /// Sets what error messages call this secret.
    pub(crate) fn named(self, setting: impl Into<Cow<'static, str>>) -> Self {
        Self { setting: setting.into(), ..self }
    }

    /// Makes error messages say `what` in place of "the client secret", for a value that is something
    /// else, such as an access token.
    pub(crate) fn renamed(self, what: &str) -> Self {
        Self { setting: self.setting.replace("the client secret", what).into(), ..self }
    }

    pub(crate) fn can_change(&self) -> bool {
        !matches!(self.source, Source::Fixed(_))
    }

    /// Reads the value without a runtime. `None` for a callback, which needs one.
    pub(crate) fn read_blocking(&self) -> Result<Option<Credential>, Error> {
        match &self.source {
            Source::Callback(_) => Ok(None),
            Source::File(file) => self.parse(file.read()).map(Some),
            Source::Fixed(value) => self.check(value.clone()).map(Some),
        }
    }

    pub(crate) async fn read(&self) -> Result<Credential, Error> {
        let text = match &self.source {
            Source::Fixed(value) => return self.check(value.clone()),
            Source::Callback(read) => untrusted::bounded(SECRET_READ, async { read().await }).await,
            Source::File(file) => {
                untrusted::bounded(SECRET_READ, file.clone().read_off_thread()).await
            }
        };
        self.parse(text)
    }

    fn parse(&self, text: Result<String, BoxError>) -> Result<Credential, Error> {
        let text = text.map_err(|error| {
            let cause = error::flatten(&*error);
            Error::config(&self.setting, format!("cannot be read: {cause}"))
        })?;
        self.check(Credential::parse(&text))
    }

    fn check(&self, value: Result<Credential, &str>) -> Result<Credential, Error> {
        value.map_err(|problem| Error::config(&self.setting, problem))
    }
}

impl SecretFile {
    async fn read_off_thread(self: Arc<Self>) -> Result<String, BoxError> {
        let held = (self.reading.clone().lock_owned().await, READING_THREADS.acquire().await?);
        let reading = tokio::task::spawn_blocking(move || {
            // Moved here so that they are released when the read ends, not when its caller times out.
            let _held = held;
            self.read()
        });
        reading.await?
    }

    /// Errors leave out the path, because a user may have put the secret itself in that setting.
    fn read(&self) -> Result<String, BoxError> {
        if let Some(text) = self.piped.get().filter(|_| !self.path.is_file()) {
            return Ok(text.clone());
        }
        let (file, mut bytes) = (File::open(&self.path)?, Vec::new());
        (&file).take(MAX_FILE + 1).read_to_end(&mut bytes)?;
        if bytes.len() as u64 > MAX_FILE {
            return Err("it is too large to be a secret".into());
        }
        let text = text::decode(&bytes);
        if text::is_placeholder(text::tidy(&text)) {
            return Err(format!("it {}", text::PLACEHOLDER).into());
        }
        if !text.is_empty() && !file.metadata()?.is_file() {
            let _ = self.piped.set(text.clone());
        }
        Ok(text)
    }
}

impl From<&[u8]> for Secret {
    fn from(bytes: &[u8]) -> Self {
        Self {
            setting: "the client secret".into(),
            source: Source::Fixed(Credential::parse(&text::decode(bytes))),
        }
    }
}

impl From<Vec<u8>> for Secret {
    fn from(bytes: Vec<u8>) -> Self {
        bytes.as_slice().into()
    }
}

impl From<&str> for Secret {
    fn from(text: &str) -> Self {
        text.as_bytes().into()
    }
}

impl From<&String> for Secret {
    fn from(text: &String) -> Self {
        text.as_bytes().into()
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        text.as_bytes().into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Secret").finish_non_exhaustive()
    }
}
