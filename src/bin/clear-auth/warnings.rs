//! Collects the library's warnings during a short command, and prints them only if the command
//! succeeds. After a failure they would only repeat the error.

use std::{
    io::{self, Write},
    sync::Mutex,
};

use crate::advice;

static HELD: Mutex<Vec<u8>> = Mutex::new(Vec::new());

struct Hold;

impl Write for Hold {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        HELD.lock().map_or(Ok(bytes.len()), |mut held| held.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn hold() {
    let warnings = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN);
    warnings.without_time().with_writer(|| Hold).init();
}

pub fn print() {
    if let Ok(held) = HELD.lock() {
        let _ = io::stderr().write_all(advice::reword(&String::from_utf8_lossy(&held)).as_bytes());
    }
}
