//! Reads the next piece of a body only once the last has been written to the other side.
//!
//! hyper would otherwise queue 400 KiB for each connection on which Clear is slow, which is most of the
//! memory that a thousand uploads take, and 32 KiB for each program that is slow. Those limits cannot be
//! lowered, because they are also the limits on the size of a head.

use std::{
    convert::Infallible,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body::{Body as _, Frame, SizeHint};
use tokio::sync::oneshot;
use tower::BoxError;

use crate::serve::message::{Body, Request, Response};

pub fn pace_upload(request: Request) -> Request {
    request.map(pace)
}

pub fn pace_download(response: Response) -> Response {
    response.map(pace)
}

fn pace(body: Body) -> Body {
    match body.is_end_stream() {
        true => body,
        false => Body::new(Paced { body, last_piece: None }),
    }
}

struct Paced {
    body: Body,
    /// Closes when the piece that was last given out is dropped.
    last_piece: Option<oneshot::Receiver<Infallible>>,
}

struct Piece {
    data: Bytes,
    _dropped: oneshot::Sender<Infallible>,
}

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl http_body::Body for Paced {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if let Some(last_piece) = &mut self.last_piece {
            let _ = ready!(Pin::new(last_piece).poll(cx));
            self.last_piece = None;
        }
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        // Do not wait for the final piece. If it is the whole body, the client keeps it for a retry and
        // would not drop it in time.
        if self.body.is_end_stream() {
            return Poll::Ready(frame);
        }
        let watch = |data| {
            let (sender, receiver) = oneshot::channel();
            self.last_piece = Some(receiver);
            Bytes::from_owner(Piece { data, _dropped: sender })
        };
        Poll::Ready(frame.map(|frame| Ok(frame?.map_data(watch))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, stream};
    use http_body_util::{BodyExt, StreamBody};

    use super::*;

    #[test]
    fn the_next_piece_waits_until_the_last_is_dropped() {
        let pieces = stream::iter(["a", "b"].map(|text| Ok(Frame::data(Bytes::from(text)))));
        let mut body = pace_upload(Request::new(Body::new(StreamBody::new(pieces)))).into_body();
        let mut next = || body.frame().now_or_never()??.ok()?.into_data().ok();
        let first = next();
        assert_eq!((first.as_deref(), next()), (Some(&b"a"[..]), None));
        drop(first);
        assert_eq!(next().unwrap(), "b");
    }
}
