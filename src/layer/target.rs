//! Where a request with only a path goes.

use http::{Request, Uri, header::HOST};

use crate::{error::Error, util::origin::Origin};

pub(super) fn resolve<B>(request: &mut Request<B>, origin: &Origin) -> Result<(), Error> {
    let unusable = || Error::config("the request", "has a URI that is neither absolute nor a path");
    if !request.uri().path().starts_with('/') {
        return Err(unusable());
    }
    let mut uri = std::mem::take(request.uri_mut()).into_parts();
    uri.scheme = Some(origin.scheme());
    uri.authority = Some(origin.authority().clone());
    *request.uri_mut() = Uri::from_parts(uri).map_err(|_| unusable())?;
    // A request that a server passes on still names that server.
    if let Some(host) = request.headers_mut().get_mut(HOST) {
        *host = origin.authority().as_str().try_into().map_err(|_| unusable())?;
    }
    Ok(())
}
