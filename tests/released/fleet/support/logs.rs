//! Captures the warnings of each test's thread, on which its runtime runs every replica.

use std::{cell::RefCell, io, sync::Once};

use tracing_subscriber::filter::LevelFilter;

thread_local!(static WARNINGS: RefCell<String> = const { RefCell::new(String::new()) });

struct Capture;

impl io::Write for Capture {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        WARNINGS.with_borrow_mut(|all| all.push_str(&String::from_utf8_lossy(line)));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn capture() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        tracing_subscriber::fmt().with_max_level(LevelFilter::WARN).with_writer(|| Capture).init();
    });
}

/// Removes and returns the warnings so far.
pub fn take() -> String {
    WARNINGS.take()
}

#[track_caller]
pub fn assert_no_warning(phrase: &str) {
    WARNINGS.with_borrow(|all| assert_eq!(all.lines().find(|line| line.contains(phrase)), None));
}
