use std::collections::VecDeque;

use http::HeaderMap;
use http_body_util::{BodyExt, Full};
use proptest::prelude::*;
use tokio_test::{assert_pending, assert_ready, task};

use super::*;
use crate::{ErrorKind, util::property};

#[derive(Clone, Debug)]
enum Step {
    Data(usize),
    Pending,
    Trailers,
    Fail,
}

/// Yields the bytes 0, 1, 2 and so on, cut up as its steps say.
struct Script {
    steps: VecDeque<Step>,
    sent: usize,
}

fn counting(range: std::ops::Range<usize>) -> Vec<u8> {
    range.map(|n| (n % 251) as u8).collect()
}

fn trailers() -> HeaderMap {
    let sum = http::HeaderName::from_static("sum");
    HeaderMap::from_iter([(sum.clone(), 1.into()), (sum, 2.into())])
}

impl Body for Script {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        Poll::Ready(match self.steps.pop_front() {
            Some(Step::Data(size)) => {
                self.sent += size;
                Some(Ok(Frame::data(counting(self.sent - size..self.sent).into())))
            }
            Some(Step::Pending) => return Poll::Pending,
            Some(Step::Trailers) => Some(Ok(Frame::trailers(trailers()))),
            Some(Step::Fail) => Some(Err("the disk failed".into())),
            None => None,
        })
    }
}

fn recorded(steps: impl Into<VecDeque<Step>>, limit: usize) -> (ReplayBody, Recording) {
    record(Script { steps: steps.into(), sent: 0 }, limit)
}

#[derive(Debug, Default, PartialEq)]
struct Read {
    data: Vec<u8>,
    trailers: Option<HeaderMap>,
    failed: bool,
}

impl Read {
    /// Polls up to `times`, and stops where a connection would.
    fn more(mut self, body: &mut ReplayBody, times: usize) -> Self {
        for _ in 0..times {
            if body.is_end_stream() {
                break;
            }
            match task::spawn(body.frame()).poll() {
                Poll::Pending | Poll::Ready(None) => {}
                Poll::Ready(Some(Err(_))) => self.failed = true,
                Poll::Ready(Some(Ok(frame))) => match frame.into_data() {
                    Ok(data) => self.data.extend(data),
                    Err(frame) => self.trailers = frame.into_trailers().ok(),
                },
            }
        }
        self
    }
}

#[test]
fn a_paused_first_try_is_woken_to_go_on_or_to_fail() {
    for retried in [false, true] {
        let (mut first, recording) = recorded([Step::Data(3)], 10);
        recording.pause();
        let mut reading = task::spawn(first.frame());
        assert_pending!(reading.poll());

        let second = retried.then(move || recording.replay().unwrap());
        assert!(reading.is_woken());
        assert_eq!(assert_ready!(reading.poll()).unwrap().is_err(), second.is_some());
    }
}

#[test]
fn an_exact_length_stays_exact() {
    for polls in 0..3 {
        let (mut first, recording) = record(Full::new(Bytes::from("invoice")), 7);
        assert_eq!(first.size_hint().exact(), Some(7));
        Read::default().more(&mut first, polls);
        assert_eq!(recording.replay().unwrap().size_hint().exact(), Some(7));
    }
}

#[test]
fn an_empty_body_stays_empty() {
    let (first, recording) = record(Full::<Bytes>::default(), 0);
    assert!(first.is_end_stream() && recording.replay().unwrap().is_end_stream());
}

fn scripts() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        8 => (0..40_usize).prop_map(Step::Data),
        1 => (60_000..140_000_usize).prop_map(Step::Data),
        3 => Just(Step::Pending),
    ];
    let last = prop::option::of(prop_oneof![Just(Step::Trailers), Just(Step::Fail)]);
    (prop::collection::vec(step, 0..12), last)
        .prop_map(|(steps, last)| steps.into_iter().chain(last).collect())
}

fn whole(steps: &[Step]) -> Read {
    let size = steps.iter().map(|step| if let Step::Data(size) = step { *size } else { 0 }).sum();
    Read {
        data: counting(0..size),
        trailers: matches!(steps.last(), Some(Step::Trailers)).then(trailers),
        failed: matches!(steps.last(), Some(Step::Fail)),
    }
}

proptest! {
    #![proptest_config(property::config())]

    #[test]
    fn a_retry_gets_the_whole_body_or_none(
        steps in scripts(),
        polls_before_the_401 in 0..15_usize,
        limit in prop_oneof![0..200_usize, Just(usize::MAX)],
    ) {
        let (mut first, recording) = recorded(steps.clone(), limit);
        let sent = Read::default().more(&mut first, polls_before_the_401);
        recording.pause();
        match recording.replay() {
            Ok(mut second) => {
                prop_assert!(sent.data.len() <= limit && !sent.failed);
                // The first connection still holds its body, and reads on.
                let begun = Read::default().more(&mut second, 1);
                prop_assert_eq!(Read::default().more(&mut first, 3), Read { failed: true, ..Read::default() });
                prop_assert_eq!(begun.more(&mut second, 50), whole(&steps));
            }
            Err(error) => {
                prop_assert!(sent.data.len() > limit || sent.failed);
                prop_assert_eq!(error.kind(), ErrorKind::BodyNotReplayable);
                prop_assert_eq!(sent.more(&mut first, 50), whole(&steps));
            }
        }
    }

    #[test]
    fn with_no_retry_the_first_try_gets_the_whole_body(steps in scripts(), polls in 0..15_usize, limit in 0..200_usize) {
        let (mut first, recording) = recorded(steps.clone(), limit);
        let sent = Read::default().more(&mut first, polls);
        drop(recording);
        prop_assert_eq!(sent.more(&mut first, 50), whole(&steps));
    }
}
