//! The signals that the command handles itself, so that it can save a new token before it exits.
//!
//! SIGTERM and SIGINT ask it to stop. SIGHUP is kept apart from them, because it makes `serve`
//! reload and stops only the other commands.

use std::io;

#[cfg(unix)]
use tokio::signal::unix::{Signal, SignalKind, signal};

/// What a shell reports for a process that SIGINT ended.
const INTERRUPTED: u8 = 130;

/// From its creation on, SIGTERM and SIGINT do not end the process.
pub struct Signals {
    #[cfg(unix)]
    terminate: Signal,
    #[cfg(unix)]
    interrupt: Signal,
    #[cfg(windows)]
    interrupt: tokio::signal::windows::CtrlC,
}

#[cfg(unix)]
impl Signals {
    pub fn catch() -> io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    /// Waits for a signal, and gives the exit code that stands for it.
    pub async fn next(&mut self) -> u8 {
        const TERMINATED: u8 = 143;
        tokio::select! {
            _ = self.terminate.recv() => TERMINATED,
            _ = self.interrupt.recv() => INTERRUPTED,
        }
    }
}

#[cfg(windows)]
impl Signals {
    pub fn catch() -> io::Result<Self> {
        Ok(Self { interrupt: tokio::signal::windows::ctrl_c()? })
    }

    /// Waits for a signal, and gives the exit code that stands for it.
    pub async fn next(&mut self) -> u8 {
        self.interrupt.recv().await;
        INTERRUPTED
    }
}

/// From its creation on, SIGHUP does not end the process. Windows has no such signal.
pub struct Hangup {
    #[cfg(unix)]
    signal: Option<Signal>,
}

impl Hangup {
    /// What a shell reports for a process that SIGHUP ended.
    pub const EXIT_CODE: u8 = 129;

    pub fn catch() -> io::Result<Self> {
        Ok(Self {
            #[cfg(unix)]
            signal: Some(signal(SignalKind::hangup())?),
        })
    }

    /// The same, except that a process under `nohup` goes on ignoring the signal. Only Linux lets
    /// safe code find that out.
    pub fn catch_unless_ignored() -> io::Result<Self> {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
        // SIGHUP is the lowest bit of the mask.
        match ignored.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok()) {
            Some(mask) if mask & 1 == 1 => Ok(Self {
                #[cfg(unix)]
                signal: None,
            }),
            _ => Self::catch(),
        }
    }

    pub async fn next(&mut self) {
        #[cfg(unix)]
        if let Some(signal) = &mut self.signal {
            signal.recv().await;
            return;
        }
        std::future::pending().await
    }
}
