//! A server that is scripted byte by byte, for answers that no HTTP library would give.

use std::io;

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

/// The server's side of one connection.
pub struct Wire(pub BufReader<TcpStream>);

/// Runs `script` for each connection, and closes the connection when it returns. Gives the URL.
pub async fn scripted<F>(script: impl Fn(Wire) -> F + Send + 'static) -> String
where
    F: Future<Output = io::Result<()>> + Send + 'static,
{
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            stream.set_nodelay(true).unwrap();
            tokio::spawn(script(Wire(BufReader::new(stream))));
        }
    });
    url
}

pub fn header<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    let mut fields = head.lines().filter_map(|line| line.split_once(':'));
    fields.find(|(field, _)| field.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
}

impl Wire {
    /// The next request's head, or a chunked body's trailers: the lines up to an empty one.
    pub async fn head(&mut self) -> io::Result<String> {
        let mut head = String::new();
        loop {
            match self.0.read_line(&mut head).await? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                2 => return Ok(head),
                _ => {}
            }
        }
    }

    /// The body that `head` announces, followed by its trailers.
    pub async fn body(&mut self, head: &str) -> io::Result<Vec<u8>> {
        if header(head, "transfer-encoding").is_none() {
            return self
                .exactly(header(head, "content-length").map_or(0, |length| length.parse().unwrap()))
                .await;
        }
        let mut body = Vec::new();
        loop {
            let mut size = String::new();
            self.0.read_line(&mut size).await?;
            match usize::from_str_radix(size.trim(), 16).map_err(io::Error::other)? {
                0 => return Ok([body, self.head().await?.trim_end().into()].concat()),
                size => body.extend(&self.exactly(size + 2).await?[..size]),
            }
        }
    }

    pub async fn write(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.0.write_all(bytes.as_ref()).await
    }

    /// A well-formed answer. Each of `headers` ends with CRLF.
    pub async fn answer(&mut self, status: &str, headers: &str, body: &str) -> io::Result<()> {
        let length = body.len();
        self.write(format!("HTTP/1.1 {status}\r\n{headers}Content-Length: {length}\r\n\r\n{body}"))
            .await
    }

    /// Says nothing until the other side closes.
    pub async fn until_closed(&mut self) {
        let _ = tokio::io::copy(&mut self.0, &mut tokio::io::sink()).await;
    }

    async fn exactly(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).await.map(|_| bytes)
    }
}
