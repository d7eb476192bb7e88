//! Captures log lines for each thread, so that tests with a runtime of their own do not mix.

use std::{cell::RefCell, io, sync::Once};

thread_local!(static TEXT: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });

struct ToThisThread;

impl io::Write for ToThisThread {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        TEXT.with_borrow_mut(|text| text.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn start() {
    static START: Once = Once::new();
    START.call_once(|| {
        let everything = tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE);
        everything.with_writer(|| ToThisThread).init();
    });
    TEXT.take();
}

pub fn text() -> String {
    TEXT.with_borrow(|text| String::from_utf8_lossy(text).into_owned())
}

pub fn warnings(holding: &str) -> Vec<String> {
    let matches = |line: &&str| line.contains(" WARN ") && line.contains(holding);
    text().lines().filter(matches).map(str::to_owned).collect()
}
