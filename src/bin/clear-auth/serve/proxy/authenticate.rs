//! Finds the workspace for the key that a request shows or, in a token request, for its secret.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue};

use crate::serve::{
    message::{LogContext, Refusal, Request},
    workspaces::{Access, Caller, KeyRights, KeyTable, Session, SharedTable},
};

const SECRET_HEADER: &str = "x-clear-client-secret";
/// The headers in which a key may come: both of Clear's token headers, and the secret's.
pub const KEY_HEADERS: [&str; 3] = ["x-cleartax-auth-token", "x-clear-auth-token", SECRET_HEADER];

/// Who a request is from. It is in the extensions of every request beneath this step.
///
/// It does not refer to the key table, which a slow request would otherwise keep alive together with
/// every workspace that a reload has removed.
#[derive(Clone)]
pub struct Authenticated {
    pub caller: Arc<Caller>,
    pub rights: Arc<KeyRights>,
    pub session: Arc<Session>,
    /// The value of the key that was shown or, for a secret, of the key that it is exchanged for. It is
    /// a credential and must not be logged; the key's name is in `caller`.
    pub key: Arc<str>,
    pub is_token_request: bool,
}

impl Authenticated {
    /// # Panics
    ///
    /// If the calling step was put above [`authenticate`] in the stack.
    pub fn of(request: &Request) -> &Self {
        request.extensions().get().expect("this step is beneath authentication")
    }
}

pub fn authenticate(table: SharedTable) -> impl Fn(Request) -> Result<Request, Refusal> + Clone {
    move |mut request| {
        let authenticated = identify(&table.load(), &request)?;
        if let Some(context) = request.extensions_mut().remove::<LogContext>() {
            context.caller.get_or_init(|| authenticated.caller.clone());
        }
        if let Some(problem) = &authenticated.session.problem {
            return Err(Refusal::NotLoaded(problem.clone()));
        }
        request.extensions_mut().insert(authenticated);
        Ok(request)
    }
}

fn identify(table: &KeyTable, request: &Request) -> Result<Authenticated, Refusal> {
    let is_token_request = table.token_paths.contains(request.uri().path());
    let (access, refusal) = match is_token_request {
        true => (access_by_secret(table, request.headers())?, Refusal::SecretRejected),
        false => (access_by_key(table, request.headers()), Refusal::NoKey),
    };
    let (access, session) =
        access.and_then(|access| Some((access, access.session()?))).ok_or(refusal)?;
    Ok(Authenticated {
        caller: access.caller.clone(),
        rights: access.rights.clone(),
        session: session.clone(),
        key: String::from_utf8_lossy(access.key()).into(),
        is_token_request,
    })
}

/// A program may show a key in the secret's place.
fn access_by_secret<'a>(
    table: &'a KeyTable,
    headers: &HeaderMap,
) -> Result<Option<&'a Access>, Refusal> {
    let shown = headers.get(SECRET_HEADER).filter(|value| !value.is_empty());
    let shown = shown.ok_or(Refusal::SecretMissing)?.as_bytes();
    Ok(table.for_secret(shown).or_else(|| table.for_key(shown)))
}

/// `None` too for a request with keys of two workspaces, because it could be meant for either.
pub fn access_by_key<'a>(table: &'a KeyTable, headers: &HeaderMap) -> Option<&'a Access> {
    let shown = headers.iter().filter(|(name, _)| KEY_HEADERS.contains(&name.as_str()));
    let mut found = shown.filter_map(|(_, key)| table.for_key(HeaderValue::as_bytes(key)));
    let first = found.next()?;
    found.all(|other| Arc::ptr_eq(&other.workspace, &first.workspace)).then_some(first)
}
