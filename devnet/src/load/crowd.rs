//! Thousands of connections, all open at once, with one payment each.
//!
//! A [`coopmint_protocol::Client`] takes two descriptors and two buffers. These
//! take one descriptor, and one thread serves them all.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use coopmint_protocol::Level;
use coopmint_protocol::frame::{Frame, MAX_PAYLOAD_LEN, PREFIX_LEN};

use super::recording::{Answer, Recording, Sent, Transcript};
use crate::Payments;

const TIMEOUT: Duration = Duration::from_secs(60);

/// Opens a connection for each payment, then sends on all, then reads from all.
///
/// None is closed before the last answer. `when_open` runs between the first two steps.
pub fn crowd<'a, T>(
    node: SocketAddr,
    payments: Payments<'a>,
    when_open: impl FnOnce() -> Result<T>,
) -> Result<(Recording<'a>, T)> {
    let numbered = |at: usize| move || format!("connection {} of {}", at + 1, payments.len());
    let open = |at| greet(node).with_context(numbered(at));
    let streams: Vec<_> = (0..payments.len()).map(open).collect::<Result<_>>()?;
    let observed = when_open()?;

    let start = Instant::now();
    let mut transcripts = Vec::new();
    for (at, (stream, payment)) in streams.iter().zip(payments.iter()).enumerate() {
        let sent = vec![Sent::new(at, start.elapsed())];
        transcripts.push(Transcript { sent, promises: Vec::new(), answers: Vec::new() });
        write(stream, &Frame::Submit(payment)).with_context(numbered(at))?;
    }
    for (at, (stream, transcript)) in streams.iter().zip(&mut transcripts).enumerate() {
        transcript.answers.push(answer(stream, start).with_context(numbered(at))?);
    }
    Ok((Recording { payments, start, transcripts }, observed))
}

fn greet(node: SocketAddr) -> Result<TcpStream> {
    let stream = TcpStream::connect(node)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    write(&stream, &Frame::Hello { chain_id: None, level: Level::Final })?;
    match Frame::decode(&read(&stream)?)? {
        Frame::Welcome(_) => Ok(stream),
        frame => bail!("the node sent {frame:?} instead of a welcome"),
    }
}

fn answer(stream: &TcpStream, start: Instant) -> Result<Answer> {
    match Frame::decode(&read(stream)?)? {
        Frame::Receipts(receipts) => Ok(Answer { at: start.elapsed(), receipts: *receipts }),
        frame => bail!("the node sent {frame:?} instead of a receipt"),
    }
}

fn write(mut stream: &TcpStream, frame: &Frame<'_>) -> Result<()> {
    let mut bytes = Vec::new();
    frame.encode(&mut bytes);
    Ok(stream.write_all(&bytes)?)
}

fn read(mut stream: &TcpStream) -> Result<Vec<u8>> {
    let mut bytes = vec![0; PREFIX_LEN];
    stream.read_exact(&mut bytes)?;
    let len = Frame::measure(&bytes, MAX_PAYLOAD_LEN)?.context("a frame's prefix is cut short")?;
    bytes.resize(len, 0);
    stream.read_exact(&mut bytes[PREFIX_LEN..])?;
    Ok(bytes)
}
