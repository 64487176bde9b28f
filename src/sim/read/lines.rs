//! Makes every kind of line ending `\n`, and refuses a line that never ends.

use std::io::{self, Read};

const LONGEST_LINE: usize = 1 << 20;

pub(super) struct Lines<R> {
    input: R,
    after_return: bool,
    length: usize,
}

impl<R> Lines<R> {
    pub fn new(input: R) -> Self {
        Self { input, after_return: false, length: 0 }
    }
}

impl<R: Read> Read for Lines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let (read, mut kept) = (self.input.read(buffer)?, 0);
            for at in 0..read {
                let byte = buffer[at];
                if std::mem::replace(&mut self.after_return, byte == b'\r') && byte == b'\n' {
                    continue;
                }
                buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                self.length = if buffer[kept] == b'\n' { 0 } else { self.length + 1 };
                kept += 1;
                if self.length > LONGEST_LINE {
                    return Err(io::Error::other("it has a line of more than 1 MiB"));
                }
            }
            if kept > 0 || read == 0 {
                return Ok(kept);
            }
        }
    }
}
