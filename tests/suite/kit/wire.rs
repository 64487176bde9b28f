//! HTTP/1 as bytes, written apart from the product so that it can judge it.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use super::PATIENCE;

/// A start line and its fields.
#[derive(Clone, Debug, Default)]
pub struct Head {
    pub line: String,
    pub fields: Vec<(String, String)>,
}

impl Head {
    /// All of a field's lines, joined; empty if it has none.
    pub fn field(&self, name: &str) -> String {
        let lines = self.fields.iter().filter(|(other, _)| other.eq_ignore_ascii_case(name));
        lines.map(|(_, value)| value.as_str()).collect::<Vec<_>>().join(", ")
    }

    pub fn word(&self, at: usize) -> &str {
        self.line.split(' ').nth(at).unwrap_or_default()
    }
}

pub struct Wire(pub BufReader<TcpStream>);

impl Wire {
    pub fn reset_on_close(&self) {
        let _ = socket2::SockRef::from(self.0.get_ref()).set_linger(Some(std::time::Duration::ZERO));
    }

    pub fn new(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn try_write(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.0.get_mut().write_all(bytes.as_ref())
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.try_write(bytes).unwrap();
    }

    pub fn chunk(&mut self, data: impl AsRef<[u8]>) {
        self.write([format!("{:x}\r\n", data.as_ref().len()).as_bytes(), data.as_ref(), b"\r\n"].concat());
    }

    pub fn take(&mut self, length: usize) -> Vec<u8> {
        self.try_take(length).unwrap()
    }

    pub fn try_head(&mut self) -> io::Result<Head> {
        Ok(Head { line: self.line()?, fields: self.fields()? })
    }

    /// The body and its trailers. `to_close` is for a response with no framing.
    pub fn try_body(&mut self, head: &Head, to_close: bool) -> io::Result<(Vec<u8>, Head)> {
        let (mut body, mut trailers) = (Vec::new(), Head::default());
        if head.field("transfer-encoding") == "chunked" {
            while let size @ 1.. = usize::from_str_radix(&self.line()?, 16).unwrap() {
                body.extend(self.try_take(size)?);
                self.line()?;
            }
            trailers.fields = self.fields()?;
        } else if let Ok(length) = head.field("content-length").parse() {
            body = self.try_take(length)?;
        } else if to_close {
            self.0.read_to_end(&mut body)?;
        }
        Ok((body, trailers))
    }

    /// Discards input until the peer closes. False if it never does.
    pub fn closes(&mut self) -> bool {
        !io::copy(&mut self.0, &mut io::sink()).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }

    fn try_take(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    fn fields(&mut self) -> io::Result<Vec<(String, String)>> {
        let mut fields = Vec::new();
        while let Some((name, value)) = self.line()?.split_once(':') {
            fields.push((name.to_owned(), value.trim().to_owned()));
        }
        Ok(fields)
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        let line = line.strip_suffix(b"\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(String::from_utf8_lossy(line).into_owned())
    }
}

/// A head from a start line and fields written one to a line.
pub fn head(line: &str, fields: &str) -> String {
    let lines = [line].into_iter().chain(fields.lines().map(str::trim).filter(|field| !field.is_empty()));
    lines.flat_map(|line| [line, "\r\n"]).chain(["\r\n"]).collect()
}
