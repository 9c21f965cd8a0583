//! Standard output, and names on it.

use std::ffi::OsStr;
use std::fmt::{self, Write as _};
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Error, Result};

/// Nobody reads standard output any more.
#[derive(Debug)]
pub struct Closed;

impl fmt::Display for Closed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("standard output is closed")
    }
}

pub struct Output {
    stream: BufWriter<StdoutLock<'static>>,
    is_terminal: bool,
}

impl Output {
    /// Runs `work`, and flushes what it printed even if it failed.
    pub fn with(work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let stdout = io::stdout().lock();
        let mut output = Self { is_terminal: stdout.is_terminal(), stream: BufWriter::new(stdout) };
        let result = work(&mut output);
        result.and(output.stream.flush().map_err(failed))
    }

    pub fn put(&mut self, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.stream.write_all(bytes.as_ref()).map_err(failed)
    }

    /// A program gets the exact bytes. A terminal gets nothing that it would act on.
    pub fn name(&mut self, name: impl AsRef<OsStr>) -> Result<()> {
        let name = name.as_ref().as_bytes();
        if self.is_terminal { self.put(escaped(name)) } else { self.put(name) }
    }
}

fn failed(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Error::msg(Closed),
        _ => Error::new(error).context("cannot write to standard output"),
    }
}

fn escaped(name: &[u8]) -> String {
    let mut text = String::new();
    for chunk in name.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\'' | '"' => text.push(character),
                _ => text.extend(character.escape_debug()),
            }
        }
        for byte in chunk.invalid() {
            write!(text, "\\x{byte:02x}").expect("a string has room");
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_steer_the_terminal() {
        assert_eq!(escaped("größe 'x'".as_bytes()), "größe 'x'");
        assert_eq!(escaped(b"a\n\x1b[2J\xff\\"), r"a\n\u{1b}[2J\xff\\");
        assert_eq!(escaped("\u{202e}\u{9b}".as_bytes()), r"\u{202e}\u{9b}");
    }
}
